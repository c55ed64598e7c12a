"""SciPy's trust-region least squares, in legs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from symlmm.arguments import listing
from symlmm.errors import IntegrationError
from symlmm.optimize.fitting.linear import DAMPING, best_step
from symlmm.optimize.fitting.problem import Evaluated, Fit
from symlmm.optimize.fitting.uncertainty import has_effect, unidentified
from symlmm.optimize.fitting.valleys import Valley
from symlmm.optimize.options import Journal, Options, journal_for
from symlmm.optimize.outcome import Outcome
from symlmm.optimize.verdict import STALLED_GAP, End, Findings, Stop, end_of, judge
from symlmm.types import Array, Mask

_MOST_IDLE_LEGS, _LONGEST_LEG = 3, 100
_FAR = 16  # a logarithm that has moved by this much ends its leg: the sign may have to change
_POOR, _GROWTH = 0.33, (0.25, 0.4, 0.65)  # shares of the data's spread, and of their number
_SLOW, _CREEPING = 0.3, 0.02  # a leg's gain, as shares of what is still promised
_DECADES = (1, 2, 3, 4, 6, 9, 12)


class _LegEnds(Exception):
    pass


def _shielded(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Tells its exceptions, among them the user's, from SciPy's own."""

    def call(z: Array) -> Array:
        try:
            return function(z)
        except ValueError as error:
            raise _LegEnds from error

    return call


@contextmanager
def _ending_quietly() -> Iterator[None]:
    """Where SciPy gives up, the judge comes next anyway."""
    try:
        with suppress(ValueError, np.linalg.LinAlgError):
            yield
    except _LegEnds as end:
        if end.__cause__:
            raise end.__cause__ from None


def least_squares(fit: Fit, start: Array, options: Options) -> Outcome:
    """Ctrl-C ends it too, with the best point so far."""
    with journal_for(options, fit.team) as journal:
        descent = _FitSearch(fit, np.clip(start, fit.lower, fit.upper), journal)
        findings, stop = end_of(descent.run)
    return Outcome(
        point=descent.best.point,
        cost=descent.best.misfit.cost,
        history=np.array(journal.costs),
        findings=findings,
        stop=stop,
        evaluations=descent.evaluations,
    )


class _FitSearch:
    def __init__(self, fit: Fit, start: Array, journal: Journal) -> None:
        self._fit, self._journal, self._options = fit, journal, journal.options
        self._moves, self._is_careful, self.evaluations = fit.lower < fit.upper, False, 1
        self.best = Evaluated(start, fit.evaluate(start, False))
        journal.costs.append(self.best.misfit.cost)
        self._leader: Evaluated | None = None  # an earlier descent's result, during another
        self._failure: IntegrationError | None = None
        if not np.isfinite(self.best.misfit.cost):
            raise IntegrationError("The misfit overflows at the guess; try another.")

    def run(self) -> End:
        """Tries again where a guess may have had a wrong sign, scale or number of cycles."""
        start, end = self.best, self._descend(by_logs=True)
        if not judge(*end)[0] or self._unidentified(self.best)[self._fit.is_scalar].any():
            other = self._way_out(start, 0.0)
            end = self._again(other or start, end, by_logs=bool(other))
        misfit = self.best.misfit
        is_poor = np.linalg.norm(misfit.misses) > _POOR * misfit.spread
        if is_poor and self._moves.all() and (grown := self._grown(start)):
            end = self._again(grown, end, by_logs=True)
        return end

    def _again(self, start: Evaluated, end: End, by_logs: bool) -> End:
        """The history stays at the first result until that is beaten."""
        first, self._leader, self.best = self.best, self.best, start
        try:
            other = self._descend(by_logs)
        finally:
            margin, self._leader = max(self._allowed()), None
            is_better = self.best.misfit.cost < first.misfit.cost - margin * judge(*end)[0]
            self.best = self.best if is_better else first
        if is_better and self._journal.costs[-1] != self.best.misfit.cost:
            self._record(self.best)
        return other if is_better else end

    def _grown(self, start: Evaluated) -> Evaluated | None:
        """The early data alone have fewer false minima, so fit ever more of them."""
        point = start.point
        quiet = replace(self._options, callback=None, progress=False, tolerance=1e-4)
        for share in _GROWTH:
            with journal_for(quiet) as journal, suppress(IntegrationError):
                early = _FitSearch(self._fit.until(share), point, journal)
                with suppress(Stop):
                    early._leg(by_logs=True)
                point, self.evaluations = early.best.point, self.evaluations + early.evaluations
        return self._attempt(point)

    def _unidentified(self, trial: Evaluated) -> Mask:
        effective = has_effect(self._fit, trial.point, trial.misfit)
        return unidentified(trial.misfit, effective, self._moves)

    def _descend(self, by_logs: bool) -> End:
        idle = 0
        while idle < _MOST_IDLE_LEGS:
            before = self.best.misfit.cost
            self._leg(by_logs)
            if not self._is_careful and (careful := self._attempt(self.best.point, True)):
                self.best, self._is_careful = careful, True
            gap, step = self._gap()
            if (
                polished := self._attempt(self.best.point + step)
            ) and polished.misfit.cost <= self.best.misfit.cost:
                self._record(polished)
                gap, step = self._gap()
            allowed, noise = self._allowed()
            if gap > max(allowed, noise) and before - self.best.misfit.cost <= _SLOW * gap:
                gap = min(gap, self._along_valley(max(allowed, noise)))
            is_idle = before - self.best.misfit.cost <= max(allowed, noise)
            slight = 10 * self._options.tolerance * self._sizes(self.best)
            is_settled = bool((abs(step) <= slight + 2 * np.spacing(abs(self.best.point))).all())
            findings = Findings(
                gap=gap, allowed=allowed, noise=noise * is_idle, is_settled=is_settled
            )
            if findings.is_minimum:
                if not (lower := self._way_out(self.best, max(allowed, noise))):
                    return self._with_effects(findings), None
                self._record(lower)
                is_idle, by_logs = False, False
            is_idle &= before - self.best.misfit.cost <= _CREEPING * gap
            idle, by_logs = idle + 1 if is_idle else 0, not by_logs
        return findings, Stop.stalled("no step lowers the cost", gap, self._failure)

    def _allowed(self) -> tuple[float, float]:
        """The gain that the tolerance allows, and one that the model's own error can hide."""
        misfit = self.best.misfit
        squares, error = float(misfit.misses @ misfit.misses) / 2, self._fit.error(misfit)
        noise = min(error * np.sqrt(2 * squares), STALLED_GAP * 100 * squares) + error**2
        return self._options.tolerance * squares, max(noise, STALLED_GAP * squares)

    def _attempt(self, point: Array, is_careful: bool = False) -> Evaluated | None:
        self.evaluations += 1
        point = np.clip(point, self._fit.lower, self._fit.upper)
        try:
            misfit = self._fit.evaluate(point, is_careful or self._is_careful)
            is_usable = misfit.cost < 1e200
            if is_usable and misfit.cost <= self.best.misfit.cost:
                is_usable = abs(misfit.jacobian).max() < 1e140
        except IntegrationError as error:
            self._failure = error
            return None
        return Evaluated(point, misfit) if is_usable else None

    def _record(self, trial: Evaluated) -> None:
        if limit := self._journal.limit():
            raise limit
        self.best = trial
        shown = min(trial, self._leader or trial, key=lambda each: each.misfit.cost)
        if stop := self._journal.record(
            shown.misfit.cost, lambda: (self._fit.describe(shown.point), 0.0)
        ):
            raise stop

    @staticmethod
    def _sizes(trial: Evaluated) -> Array:
        """Any size serves a parameter that has no effect."""
        return np.where(np.isfinite(trial.misfit.sizes), trial.misfit.sizes, 1)

    def _leg(self, by_logs: bool) -> None:
        """By the logarithm of each parameter that is not 0, or by the parameters themselves.

        A unit step changes none by more than its size.
        """
        from scipy.optimize import least_squares

        first, moves, last = self.best, self._moves, [self.best]
        origin, centres, began = first.point[moves], first.misfit.logs, self.evaluations
        is_log = (origin != 0) & (self._fit.is_scalar & (self._fit.is_logarithmic | by_logs))[moves]
        sizes = self._sizes(first)[moves]
        units = np.where(is_log, np.minimum(first.misfit.sizes[moves], abs(origin)), sizes)
        rates = np.divide(units, abs(origin), out=np.ones(len(units)), where=is_log)
        if not moves.any():
            return

        def outward(z: Array) -> Array:
            point = first.point.copy()
            point[moves] = np.where(
                is_log, origin * np.exp(np.minimum(rates * (z - 1), 200)), origin + units * (z - 1)
            )
            return point

        def held(trial: Evaluated) -> Array:
            """Factors that keep the weights of pointed misses as they were at the leg's start."""
            factors = np.ones(len(trial.misfit.misses) + len(centres))
            factors[: len(trial.misfit.misses)] = trial.misfit.roots / first.misfit.roots
            return factors

        def residuals(z: Array) -> Array:
            if not np.array_equal(point := outward(z), first.point):
                if not (trial := self._attempt(point)):
                    return np.full(len(first.misfit.jacobian) + len(z), np.inf)
                last[0] = trial
            return np.concatenate([last[0].misfit.residuals(centres) * held(last[0]) / unit, 0 * z])

        def jacobian(z: Array) -> Array:
            """SciPy asks for it once at each point that it accepts."""
            if (trial := last[0]).misfit.cost < self.best.misfit.cost:
                self._record(trial)
            has_changed = (trial.misfit.logs != centres).any() or (held(trial) != 1).any()
            is_stale = has_changed and self.evaluations - began > 2
            if is_stale or abs(rates * z)[is_log].max(initial=0) > _FAR:
                raise _LegEnds
            slopes = trial.misfit.jacobian[:, moves] * np.where(
                is_log, rates * trial.point[moves], units
            )
            slopes *= held(trial)[:, None]
            # At a lower rank, SciPy fills each step up with a move that changes nothing.
            norms = np.linalg.norm(slopes, axis=0)
            damping = DAMPING * np.where(norms > 0, norms, norms.max())
            return np.vstack([slopes, np.diag(damping)]) / unit

        with np.errstate(all="ignore"):
            limits = np.array([self._fit.lower, self._fit.upper])[:, moves]
            logs = np.log(np.maximum(limits / origin, 0)) / rates
            limits = 1 + np.where(is_log, np.sort(logs, axis=0), (limits - origin) / units)
            unit = np.linalg.norm(first.misfit.residuals(centres)) or 1
            tolerance = max(self._options.tolerance, 1e-15)
            with _ending_quietly():
                least_squares(
                    _shielded(residuals),
                    np.ones(len(origin)),
                    _shielded(jacobian),
                    limits,
                    ftol=tolerance,
                    xtol=tolerance,
                    gtol=None,
                    max_nfev=_LONGEST_LEG,
                )

    def _gap(self) -> tuple[float, Array]:
        """What Gauss and Newton's step gains within the bounds, and as far as slopes can tell."""
        misfit, point, moves = self.best.misfit, self.best.point, self._moves
        residuals, step = misfit.residuals(misfit.logs), np.zeros(len(point))
        if not residuals.any() or not moves.any():
            return 0.0, step
        sizes = self._sizes(self.best)
        # The slope of a rate or a scale tells nothing of ten times its value.
        reach = np.where(abs(point) < 1e-3 * sizes, sizes, 10 * abs(point) + np.spacing(sizes))
        matrix = (misfit.jacobian * sizes)[:, moves]
        rooms = np.clip(np.array([self._fit.lower, self._fit.upper]) - point, -reach, reach)
        limits = (rooms / sizes)[:, moves]
        found, gain = best_step(misfit, matrix, limits)
        step[moves] = found * sizes[moves]
        return gain, step

    def _along_valley(self, margin: float) -> float:
        """Takes a step if it can. Returns what is left to gain, if it has found that out."""
        if not self._fit.is_scalar.all():
            return np.inf
        valley = Valley(self._fit, self.best, self._sizes(self.best), self._attempt)
        before, gap = self.best.misfit.cost, np.inf
        if lower := valley.lower_along(valley.gauss_newton()[0]):
            self._record(lower)
        if before - self.best.misfit.cost <= margin and (found := valley.newton()):
            lower, gap = valley.lower_along(found[0]), found[1]
            if lower and lower.misfit.cost < self.best.misfit.cost:
                self._record(lower)
        return gap

    def _way_out(self, trial: Evaluated, margin: float) -> Evaluated | None:
        """On a plateau or a saddle, a parameter may matter only some powers of ten away."""
        point, misfit = trial.point, trial.misfit
        effects = np.linalg.norm(misfit.jacobian, axis=0) * abs(point)
        is_flat = self._unidentified(trial) | (effects < 1e-2 * np.linalg.norm(misfit.misses))
        is_flat &= (scalars := self._moves & self._fit.is_scalar)
        factors = 10.0 ** np.array([side * power for power in _DECADES for side in (1, -1)])
        # All at once, too: that changes the time scale of a model whose parameters are rates.
        together = [scalars] * int(is_flat.any() and scalars.sum() > 1)
        for moved in [*together, *np.diag(is_flat)[is_flat]]:
            signed = factors if point[moved].any() else np.concatenate([factors, [1, -1], -factors])
            far = np.where(moved, np.outer(signed, point if point[moved].any() else 1), point)
            tried = map(
                self._attempt, np.unique(np.clip(far, self._fit.lower, self._fit.upper), axis=0)
            )
            best = min(filter(None, tried), key=lambda trial: trial.misfit.cost, default=trial)
            if best.misfit.cost < misfit.cost - margin:
                return best
        return None

    def _with_effects(self, findings: Findings) -> Findings:
        misfit, point = self.best.misfit, self.best.point
        effective = has_effect(self._fit, point, misfit)
        flat = np.flatnonzero(unidentified(misfit, effective, self._moves))
        names = listing(self._fit.names[k] for k in flat.tolist()) if len(flat) else ""
        is_met = np.linalg.norm(misfit.misses) <= self._fit.error(misfit)
        return replace(
            findings,
            is_level=bool(self._moves.any() and not (is_met or effective.any())),
            remark=names
            and f"The data do not identify {names} here: some combination hardly changes it.",
        )
