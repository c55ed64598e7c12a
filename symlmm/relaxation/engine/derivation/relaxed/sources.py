"""A source over half a step and over a whole one. docs/method.md explains the weights."""

from collections.abc import Mapping, Sequence

import sympy as sp
from sympy.utilities.iterables import strongly_connected_components

from symlmm.codegen.expressions import derivative
from symlmm.codegen.functions import Inverse, Larger, Magnitude, OneIfPositive, Smaller, Step
from symlmm.relaxation.engine.derivation.elimination import solved
from symlmm.relaxation.engine.derivation.relaxed.law import DT, LoweredLaw
from symlmm.relaxation.engine.derivation.relaxed.passes import Pass, Values, at
from symlmm.relaxation.statement.model import FILM

# Newton's method stops after a step this small beside the whole change. One more step follows.
_SETTLED = sp.Float(1e-4)
_ROUND_OFF = sp.Float(1e-13)
_TOWARDS_A_POLE = sp.Rational(9, 10)  # the share of the way that one of its steps may go


class Source:
    """The share of the source that the step along one axis takes."""

    def __init__(self, law: LoweredLaw, axis: int) -> None:
        self._law, shares = law, _shares(law, axis)
        self.rates = {
            k: share * (rate - still)
            for k, (share, rate, still) in enumerate(
                zip(shares, law.source, law.steady_source, strict=True)
            )
            if share * rate != 0
        }
        self._explicit: list[int] = []  # in an order in which each needs only those before it
        self._implicit = list(self.rates)
        while ready := [k for k in self._implicit if not self.rates[k].has(*self._unknowns)]:
            self._explicit += ready
            self._implicit = [k for k in self._implicit if k not in ready]
        self._jacobian = sp.Matrix(
            [[derivative(self.rates[k], u) for u in self._unknowns] for k in self._implicit]
        )
        self.may_be_stiff = bool(self._implicit) and self._jacobian.trace() != 0
        self._consumed = [
            k for k in self._implicit if law.u[k] in law.positive and self.may_be_stiff
        ]

    @property
    def _unknowns(self) -> list[sp.Symbol]:
        return [self._law.u[k] for k in self._implicit]

    def stiffness(self, own: Pass, cell: Values) -> sp.Expr:
        return at(own.program, [DT / 2 * self._jacobian.trace()], cell)[0]

    def implicit_share(
        self, stiffness: sp.Expr, gains: Mapping[int, sp.Expr], supplies: Sequence[sp.Expr]
    ) -> sp.Expr:
        """O(Δt²), but 1 where the source is stiff, or would use a positive variable up."""
        uses = (Smaller(gains[k], 0) / (Magnitude(supplies[k]) + FILM) for k in self._consumed)
        return 1 - 1 / (1 + stiffness**2 + sum(use**4 for use in uses))

    def shrunk(
        self, slopes: Sequence[sp.Expr], before: Sequence[sp.Expr], after: Sequence[sp.Expr]
    ) -> list[sp.Expr]:
        """The slope of a positive variable shrinks with it, so that its faces stay positive."""
        found = list(slopes)
        for k in self._consumed:
            found[k] *= Smaller(
                (Magnitude(after[k]) + FILM) / (Magnitude(before[k]) + FILM), sp.S.One
            )
        return found

    def solve(
        self, own: Pass, cell: Values, base: Sequence[sp.Expr], weight: sp.Expr
    ) -> list[sp.Expr]:
        """w = base + weight S(w). Newton's method starts from the cell's state."""
        program, u = own.program, self._law.u
        state = {**cell, **dict(zip(u, base, strict=True))}
        for k in self._explicit:
            (rate,) = at(program, [self.rates[k]], state)
            (state[u[k]],) = program.define([base[k] + weight * rate])
        if self._implicit:
            start = [cell[unknown] for unknown in self._unknowns]
            found = self._newton(own, state, start, weight)
            state.update(zip(self._unknowns, found, strict=True))
        return [state[symbol] for symbol in u]

    def _safe_share(
        self, own: Pass, base: Values, state: Values, changes: Sequence[sp.Expr]
    ) -> sp.Expr:
        """Of a Newton step. False roots lie beyond a pole, as of c/(K + c), or below 0."""
        rates, worst = sp.Tuple(*(self.rates[k] for k in self._implicit)), sp.S.One
        for node in sp.ordered(rates.atoms(sp.Pow, Inverse)):
            divisor, *exponent = node.args
            if divisor.has(*self._unknowns) and all(power.is_negative for power in exponent):
                slopes = (derivative(divisor, u) / divisor for u in self._unknowns)
                fall = -sum(map(sp.Mul, at(own.program, slopes, state), changes))
                worst = Larger(fall / _TOWARDS_A_POLE, worst)
        for k in self._consumed:
            u, change = self._law.u[k], changes[self._implicit.index(k)]
            fall = -change / (Magnitude(state[u]) + _SETTLED * Magnitude(base[u]) + FILM)
            worst = Larger(Step(base[u], 0) * fall / _TOWARDS_A_POLE, worst)
        return own.program.define([1 / worst])[0]

    def _newton(
        self, own: Pass, base: Values, start: Sequence[sp.Expr], weight: sp.Expr
    ) -> list[sp.Expr]:
        """At the solution the residual is 0, so only its derivative counts in the last step."""
        program, unknowns = own.program, self._unknowns
        rates, size = [self.rates[k] for k in self._implicit], len(unknowns)
        is_linear = not self._jacobian.has(*unknowns)

        def step(guess: Sequence[sp.Expr]) -> tuple[Values, sp.Matrix, sp.Expr]:
            state = {**base, **dict(zip(unknowns, guess, strict=True))}
            slopes = sp.Matrix(size, size, at(program, self._jacobian, state))
            matrix = program.define(sp.eye(size) - weight * slopes)
            residual = [
                base[u] + weight * rate - state[u]
                for u, rate in zip(unknowns, at(program, rates, state), strict=True)
            ]
            matrix = matrix if is_linear else program.hold(matrix)
            return state, *solved(program, sp.Matrix(size, size, matrix), sp.Matrix(residual))

        def improved(guess: Sequence[sp.Expr]) -> tuple[list[sp.Expr], sp.Expr]:
            state, changes, _ = step(guess)
            share = self._safe_share(own, base, state, changes)
            better = program.define(g + share * c for g, c in zip(guess, changes, strict=True))
            excess = []
            for u, rate, new, first, change in zip(
                unknowns, rates, better, start, changes, strict=True
            ):
                terms = at(program, sp.Add.make_args(rate), state)
                noise = Magnitude(base[u]) + Magnitude(new) + weight * _cancelling(terms)
                scale = Smaller(Magnitude(new - first), Magnitude(new))
                (over,) = program.define(
                    [Magnitude(change) - _SETTLED * scale - _ROUND_OFF * noise]
                )
                excess.append(Larger(over, sp.S.Zero))
            return better, program.define([sp.Add(*excess)])[0]

        guess = start if is_linear else own.converged(start, improved)
        _, changes, determinant = step(guess)
        # A step cannot follow a state that more than doubles within it.
        (margin,) = program.define([determinant - sp.S.Half])
        (is_resolved,) = program.define([OneIfPositive(margin)])
        return program.define(g + is_resolved * c for g, c in zip(guess, changes, strict=True))


def _cancelling(terms: Sequence[sp.Expr]) -> sp.Expr:
    return sp.Add(*map(Magnitude, terms)) if len(terms) > 1 else sp.S.Zero


def _shares(law: LoweredLaw, axis: int) -> list[sp.Expr]:
    """Variables that drive each other, as momenta do by rotation, must take the same share."""
    shares, count = [_share(law, k, axis) for k in range(len(law.u))], len(law.u)
    drives = [
        (j, k)
        for k, (u, rate) in enumerate(zip(law.u, law.source, strict=True))
        for j, other in enumerate(law.u)
        if j != k and rate.has(other) and _without(rate, u).has(other, sp.nan, sp.zoo)
    ]
    for group in strongly_connected_components((range(count), drives)):
        if len({shares[k] for k in group}) > 1:
            for k in group:
                shares[k] = sp.Rational(1, len(law.fluxes))
    return shares


def _without(rate: sp.Expr, u: sp.Symbol) -> sp.Expr:
    return rate.xreplace({u: sp.S.Zero})


def _share(law: LoweredLaw, variable: int, axis: int) -> sp.Expr:
    """A momentum's source goes with its own axis, where it balances the pressure."""
    u = law.u[variable]
    owners = [
        own
        for own, fluxes in enumerate(law.fluxes)
        for k, flux in enumerate(fluxes)
        if k != variable
        and flux.free_symbols.intersection(law.u) == {u}
        and sum(other[k].has(u) for other in law.fluxes) == 1
    ]
    if len(set(owners)) == 1:
        return sp.Integer(owners[0] == axis)
    return sp.Rational(1, len(law.fluxes))
