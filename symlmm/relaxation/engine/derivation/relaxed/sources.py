"""A source over half a step and over a whole one. docs/method.md explains the weights."""

from collections.abc import Sequence

import sympy as sp

from symlmm.codegen.expressions import derivative
from symlmm.codegen.functions import Larger, Magnitude, OneIfPositive, Smaller
from symlmm.relaxation.engine.derivation.elimination import solved
from symlmm.relaxation.engine.derivation.relaxed.law import DT, LoweredLaw
from symlmm.relaxation.engine.derivation.relaxed.passes import Pass, Values, at

# Newton's method stops after a step this small beside the whole change. One more step follows.
_SETTLED = sp.Float(1e-4)
_ROUND_OFF = sp.Float(1e-13)


class Source:
    """The share of the source that the step along one axis takes."""

    def __init__(self, law: LoweredLaw, axis: int) -> None:
        self._law, shares = law, [_share(law, k, axis) for k in range(len(law.u))]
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

    @property
    def _unknowns(self) -> list[sp.Symbol]:
        return [self._law.u[k] for k in self._implicit]

    def implicit_share(self, own: Pass, cell: Values) -> sp.Expr:
        """O(Δt²) where the source is not stiff, and 1 where it is."""
        (stiffness,) = at(own.program, [DT / 2 * self._jacobian.trace()], cell)
        return 1 - 1 / (1 + stiffness**2)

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
            better, excess = program.define(map(sp.Add, guess, changes)), []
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
