"""Von Neumann analysis of the compiled step, and the subcharacteristic condition."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from symlmm.codegen.numeric import evaluate
from symlmm.errors import warn
from symlmm.relaxation.engine.schedules.relaxed import RelaxedDiscretization
from symlmm.relaxation.engine.schedules.timeline import stencil_nodes
from symlmm.relaxation.engine.sweeps import Sweeps
from symlmm.schemes.interpolation import lagrange_weights
from symlmm.types import Array, ComplexArray, Indices, Mask

HARMLESS_AMPLIFICATION = 10.0
_SCREENED_CELLS = 400
_SLACK = 0.02  # data this far outside the range last found stable need no new analysis


@dataclass(frozen=True)
class Stability:
    """The scheme linearized about constant states, at the worst of those given.

    growth             the factor by which the worst Fourier mode grows in a step
    amplification      the same over the whole run
    wave_speed         the fastest wave of the limiting conservation law
    subcharacteristic  whether the velocities are fast enough for relaxation to damp, not amplify
    """

    growth: float
    amplification: float
    wave_speed: float
    subcharacteristic: bool


class Analysis:
    def __init__(self, sweeps: Sweeps) -> None:
        self._sweeps, self._run = sweeps, sweeps.run
        self.moments = np.array(self._run.model.moments, dtype=float)
        self._velocities = self._run.velocities
        self._accepted: tuple[Sequence[float], list[tuple[float, float]]] | None = None

    def analyse(self, states: Array, parameters: Sequence[float], modes: int) -> Stability | None:
        """`states` holds one column a state. None if E' is finite at none of them."""
        jacobians = self._jacobians(_representatives(states), parameters)
        jacobians = jacobians[_is_finite(jacobians)]
        if not len(jacobians):
            return None
        speeds, viscosities = self._limit_waves(jacobians)
        picks = {speeds.argmax(), speeds.argmin(), viscosities.argmin(), viscosities.argmax()}
        growth = max(self._growth(jacobians[pick], modes) for pick in picks)
        fastest = np.linalg.norm(self._velocities, axis=1).max()
        damps = viscosities.min() >= -1e-9 * fastest**2 and self._least_share(jacobians) >= -1e-9
        return Stability(
            growth=growth,
            amplification=float(np.exp(min(self._run.steps * np.log(max(growth, 1.0)), 700))),
            wave_speed=float(speeds.max()),
            subcharacteristic=bool(damps and speeds.max() <= fastest * (1 + 1e-7)),
        )

    def _jacobians(self, states: Array, parameters: Sequence[float]) -> Array:
        """E'(u) as [state, population, variable], from the kernel itself."""
        count, variables = len(self._velocities), len(states)
        units = np.tile(np.eye(count), states.shape[1])
        rows = self._sweeps.project(parameters, np.repeat(states, count, axis=1), units)
        return rows.T.reshape(-1, count, variables)

    def wave_speeds(self, states: Array, parameters: Sequence[float], axis: int) -> Array:
        """Those along an axis, sorted, in a row for each state."""
        fluxes = (self.moments * self._velocities[:, axis]) @ self._jacobians(states, parameters)
        return np.sort(np.linalg.eigvals(np.nan_to_num(fluxes, posinf=0, neginf=0)).real)

    def is_defined(self, states: Array, parameters: Sequence[float]) -> bool:
        return bool(_is_finite(self._jacobians(_representatives(states), parameters)).all())

    def _has_inflection(self, low: float, high: float, parameters: Sequence[float]) -> bool:
        """Whether the wave speed of a scalar law both rises and falls between these states."""
        jacobians = self._jacobians(np.linspace(low, high, 65)[None], parameters)
        speeds = (jacobians[_is_finite(jacobians), :, 0] * self.moments) @ self._velocities
        changes, least = np.diff(speeds, axis=0), 1e-9 * abs(self._velocities).max()
        return bool(((changes > least).any(axis=0) & (changes < -least).any(axis=0)).any())

    def _least_share(self, jacobians: Array) -> float:
        """The least share of a disturbance that one velocity carries. It must not be negative."""
        groups = ((self._velocities == v).all(axis=1) for v in np.unique(self._velocities, axis=0))
        return min(np.linalg.eigvals((self.moments * g) @ jacobians).real.min() for g in groups)

    def _limit_waves(self, jacobians: Array) -> tuple[Array, Array]:
        """The fastest wave and the least viscosity, Q V² E' − F'², over all directions."""
        dimension = self._velocities.shape[1]
        angles = np.linspace(0, np.pi, 1 if dimension == 1 else 8, endpoint=False)
        along = (self._velocities @ np.array([np.cos(angles), np.sin(angles)])[:dimension]).T
        flux, spread = ((self.moments * along[:, None, None] ** k) @ jacobians for k in (1, 2))
        speeds, viscosities = np.linalg.eigvals(flux), np.linalg.eigvals(spread - flux @ flux)
        return abs(speeds).max(axis=(0, 2)), viscosities.real.min(axis=(0, 2))

    @cached_property
    def _stencil(self) -> tuple[Indices, list[Array]]:
        nodes, x = stencil_nodes(self._run.scheme), sp.Symbol("x")
        weights = [sp.Poly(w, x).all_coeffs() for w in lagrange_weights(nodes, x)]
        return np.array(nodes), [np.array(w, dtype=float) for w in weights]

    def _shift_factors(self, wavenumbers: Array) -> ComplexArray:
        """What a step's shift multiplies each mode of each population by, as [mode, population]."""
        nodes, polynomials = self._stencil
        cell, fraction = np.divmod(-self._run.shifts, 1)
        weights = np.stack([np.polyval(p, fraction) for p in polynomials], axis=-1)
        phases = np.exp(1j * wavenumbers[:, None, :, None] * (cell[..., None] + nodes))
        return (weights * phases).sum(axis=-1).prod(axis=-1)

    def _growth(self, jacobian: Array, modes: int) -> float:
        run, count = self._run, len(jacobian)
        if run.grid.dimension == 1:
            axes = [np.linspace(0, np.pi, modes + 1)]
        else:
            half = 4 * max(round(modes**0.5 / 4), 2)
            axes = [np.linspace(0, np.pi, half + 1), np.arange(-half, half) * np.pi / half]
        wavenumbers = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
        (stage,) = run.timeline.regular
        omega = (stage.implicit + stage.ahead) * run.dt / (run.epsilon + stage.implicit * run.dt)
        relax = (1 - omega) * np.eye(count) + omega * jacobian @ self.moments
        size = count * len(stage.terms)
        companion = np.tile(np.eye(size, k=-count, dtype=complex), (len(wavenumbers), 1, 1))
        factors = self._shift_factors(wavenumbers)[:, None]
        for term in stage.terms:
            block = term.weight * relax * factors ** round(term.lag)
            companion[:, :count, term.slot * count : (term.slot + 1) * count] = block
        radius = float(abs(np.linalg.eigvals(companion)).max())
        return 1.0 if abs(radius - 1) < 1e-7 else radius  # a double root at 1 is that inexact

    def is_known_stable(self, ranges: list[tuple[float, float]], parameters: list[float]) -> bool:
        """Whether data in these ranges were analysed already."""
        if self._accepted is None:
            return False
        known_parameters, known = self._accepted
        for old, new in zip(known_parameters, parameters, strict=True):
            if abs(new - old) > _SLACK * abs(old):
                return False
        for (low, high), (least, most) in zip(ranges, known, strict=True):
            if not (least <= low and high <= most):
                return False
        return True

    def warn_if_unstable(
        self, states: Array, ranges: list[tuple[float, float]], parameters: list[float]
    ) -> None:
        run, states = self._run, states[:, np.isfinite(states).all(axis=0)]
        found = self.analyse(states, parameters, modes=32)
        overshoots = len(states) == 1 and run.scheme.order > 1 and run.epsilon < run.dt / 2
        overshoots &= not run.is_limited
        if found is not None and found.amplification > HARMLESS_AMPLIFICATION:
            warn(
                f"This run is unstable: errors can grow by {found.growth:.4g} a step, and by "
                f"{found.amplification:.2g} in all. {self.advice(found)}"
            )
        elif overshoots and self._has_inflection(states.min(), states.max(), parameters):
            warn(
                "The flux is not convex over these states, so at this small epsilon a shock can "
                "take a wrong height and speed. Use symlmm.BalanceLaw, 'bdf1', or an epsilon of "
                f"at least dt = {run.dt:.2g}."
            )
        else:
            wider = [(a - _SLACK * (b - a), b + _SLACK * (b - a)) for a, b in ranges]
            self._accepted = parameters, wider

    def advice(self, found: Stability | None) -> str:
        run = self._run
        if found is None:
            return (
                "The flux or equilibrium has no finite derivative at some of these states. "
                "Is a depth or density zero, or negative?"
            )
        if not found.subcharacteristic:
            plane = "; in a plane jin_xin needs twice their speed" * (run.grid.dimension == 2)
            return (
                "The subcharacteristic condition fails: waves move at up to "
                f"{found.wave_speed:.3g}, too fast for velocities of "
                f"{abs(self._velocities).max():.3g}{plane}. Raise the model's speed, or use "
                "smaller data."
            )
        if found.growth > 1:
            return (
                f"This scheme of order {run.scheme.order} is unstable at epsilon = "
                f"{run.epsilon / run.dt:.2g} dt. Use 'bdf2', or a larger epsilon or more steps, so "
                "that epsilon is at least twice dt."
            )
        here = " on this rank" * (self._sweeps.team.size > 1)
        return (
            f"The initial state is stable{here}, so the solution left that range on the way. Raise "
            "the model's speed or epsilon, or use 'bdf1', which does not overshoot at shocks."
        )


class RelaxedAnalysis(Analysis):
    """About a constant state the limiter rests, and each wave is carried on its own."""

    def _jacobians(self, states: Array, parameters: Sequence[float]) -> Array:
        """Those of the law's populations, whose moments along the velocities are F'."""
        law = self._sweeps.kernel.lowered
        values = dict(zip((*law.u, *law.p), (*states, *parameters), strict=True))
        entries = [evaluate(e, values) + 0 * states[0] for a in law.jacobians for e in a]
        fluxes = np.reshape(entries, (-1, len(states), len(states), states.shape[1]))
        moved = (self._velocities / (self._velocities**2).sum(axis=0) * len(states)).T
        return np.einsum("aj,kj,akln->njl", moved, self.moments, fluxes)

    def analyse(self, states: Array, parameters: Sequence[float], modes: int) -> Stability | None:
        run, jacobians = self._run, self._jacobians(_representatives(states), parameters)
        jacobians = jacobians[_is_finite(jacobians)]
        if not len(jacobians):
            return None
        assert isinstance(run, RelaxedDiscretization)
        growth, fastest = 1.0, 0.0
        turn = np.exp(1j * np.linspace(0, np.pi, modes + 1))[:, None]
        for axis, width in enumerate(run.grid.spacing):
            waves = np.linalg.eigvals(
                (self.moments * self._velocities[:, axis]) @ jacobians
            ).ravel()
            own, carrier = waves * run.dt / width, float(run.model.speed) * run.dt / width
            slope = (turn - 1 / turn) / 2
            low, high = (1 - own * slope / 2 + side * slope / 2 for side in (-1, 1))
            flux = ((own + carrier) * high + (own - carrier) * low * turn) / 2
            growth *= max(float(abs(1 - flux * (1 - 1 / turn)).max()), 1)
            fastest = max(fastest, float(abs(waves).max()))
        growth = 1.0 if growth - 1 < 1e-7 else growth
        return Stability(
            growth=growth,
            amplification=float(np.exp(min(run.steps * np.log(growth), 700))),
            wave_speed=fastest,
            subcharacteristic=bool(fastest <= run.model.speed * run.safe_headroom(True)),
        )


def analysis_of(sweeps: Sweeps) -> Analysis:
    return (RelaxedAnalysis if isinstance(sweeps.run, RelaxedDiscretization) else Analysis)(sweeps)


def _is_finite(jacobians: Array) -> Mask:
    return abs(jacobians).max(axis=(1, 2)) < 1e100


def _representatives(states: Array) -> Array:
    """A spread of cells, the extremes of each variable, and the states between two extremes."""
    spread = states[:, :: max(states.shape[1] // _SCREENED_CELLS, 1)]
    low, high = states[:, states.argmin(axis=1)], states[:, states.argmax(axis=1)]
    between = [(1 - share) * low + share * high for share in np.linspace(0, 1, 9)]
    return np.hstack([spread, *between])
