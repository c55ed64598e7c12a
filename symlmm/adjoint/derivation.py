"""Both adjoints of a scheme, for a general right-hand side f(y, u)."""

from collections.abc import Iterator
from itertools import islice

import sympy as sp

from symlmm import arguments
from symlmm.adjoint import residual
from symlmm.adjoint.lagrangian import lagrangian, step_residual
from symlmm.errors import InputError
from symlmm.schemes.conditions import MAX_STEPS, tidy
from symlmm.schemes.display import Displayed, Row
from symlmm.schemes.families import as_scheme
from symlmm.schemes.scheme import Scheme

h = sp.Symbol("h")
i, n, N = sp.symbols("i n N", integer=True)
y, u, p, costate = (sp.IndexedBase(name) for name in ("y", "u", "p", "lambda"))
f_y, f_u = sp.Function("f_y"), sp.Function("f_u")


class f(sp.Function):
    """A right-hand side whose partial derivatives have names."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return (f_y, f_u)[argindex - 1](*self.args)


class Adjoint(Displayed):
    """What `derive_adjoint` finds. Equations hold at an interior node i.

    lagrangian           J − Σ p · (residual of a step)
    discrete             ∂L/∂y[i] = 0: discretize, then optimize
    continuous           the scheme applied backwards to −λ' = f_y λ: optimize, then discretize
    optimality           ∂L/∂u[i] = 0
    residual             what a smooth costate leaves in `discrete`, as a series in h
    continuous_residual  the same for `continuous`
    variants_agree       whether the two recurrences are the same
    multiplier_order     the order at which p Σb tends to the costate, away from the ends
    costate_order        the same for q[i] = Σ b_l p[i+1+l], which solves `continuous`
    """

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        if clashes := {str(s) for s in scheme.free_symbols} & {"h", "i", "n", "N", "t", *"yup"}:
            raise InputError(
                f"The adjoint's formulas use the name {min(clashes)}; rename that parameter."
            )
        lags = range(scheme.steps + 1)
        cost = sp.Function("J")(y[N])
        self.lagrangian = cost + sp.Sum(self._step_term(n), (n, 1, N))
        touching_node = sp.Add(*(self._step_term(i + lag) for lag in lags))
        discrete = -touching_node.diff(y[i])
        slopes = [f_y(y[i + lag], u[i + lag]) * costate[i + lag] for lag in lags]
        continuous = step_residual(scheme.a, scheme.b, h, [costate[i + k] for k in lags], slopes)
        self.discrete, self.continuous = _equation(discrete), _equation(continuous)
        self.optimality = sp.Eq(_factored(touching_node.diff(u[i])), 0, evaluate=False)

        self._recurrence = sp.expand(discrete.xreplace({p: costate}))
        difference = self._recurrence - sp.expand(continuous)
        self._disagreement = [
            value
            for lag in lags
            for slope in {slopes[lag], f_y(y[i], u[i]) * costate[i + lag]}
            if (value := tidy(difference.coeff(h * slope))) != 0
        ]
        self.variants_agree = not self._disagreement
        self.residual, self.multiplier_order = self._series(self._recurrence)
        self.continuous_residual, self.costate_order = self._series(sp.expand(continuous))

    def _step_term(self, node: sp.Expr) -> sp.Expr:
        nodes = [node - lag for lag in range(self.scheme.steps + 1)]
        values, slopes = [y[k] for k in nodes], [f(y[k], u[k]) for k in nodes]
        step = step_residual(self.scheme.a, self.scheme.b, h, values, slopes)
        return lagrangian([p[node]], [step])

    def _taylor_terms(self, recurrence: sp.Expr) -> Iterator[dict[sp.Expr, sp.Expr]]:
        plain, frozen, moving = {}, {}, {}
        for lag in range(self.scheme.steps + 1):
            factor = recurrence.coeff(costate[i + lag])
            plain[lag] = factor.subs(h, 0)
            frozen[lag] = factor.coeff(h * f_y(y[i], u[i]))
            if lag:
                moving[lag] = factor.coeff(h * f_y(y[i + lag], u[i + lag]))
        return residual.taylor_terms(plain, frozen, moving)

    def _series(self, recurrence: sp.Expr) -> tuple[sp.Expr, int]:
        """The residual to its two leading powers, and the order that it implies."""
        powers = enumerate(self._taylor_terms(recurrence))
        lowest, leading = next(pair for pair in powers if pair[1])
        series = sum(
            h**power * sp.Add(*(c * product for product, c in terms.items()))
            for power, terms in ((lowest, leading), next(powers))
        )
        return series + sp.O(h ** (lowest + 2)), max(lowest - 1, 0)

    def agreement_conditions(self) -> list[dict[sp.Symbol, sp.Expr]]:
        """The parameter values at which the two adjoints of a family are the same.

        Each dict is one solution, ready for `scheme.subs`: [] means never and [{}] always.
        """
        return self._solve(self._disagreement)

    def order_conditions(self, order: int) -> list[dict[sp.Symbol, sp.Expr]]:
        """The parameter values at which the raw multipliers reach this order, in the same form."""
        order = arguments.integer(order, "order", 1, 2 * MAX_STEPS)
        powers = islice(self._taylor_terms(self._recurrence), order + 1)
        return self._solve([c for terms in powers for c in terms.values()])

    def _solve(self, conditions: list[sp.Expr]) -> list[dict[sp.Symbol, sp.Expr]]:
        if not conditions:
            return [{}]
        if any(condition.is_number for condition in conditions):
            return []
        solutions = sp.solve(conditions, sorted(self.scheme.free_symbols, key=str), dict=True)
        # Where Σb = 0 the conditions hold only because the scheme ignores f.
        total = sp.Add(*self.scheme.b)
        return [s for s in solutions if tidy(total.subs(s)) not in (0, sp.nan, sp.zoo)]

    def end_weights(self, count: int = 6) -> list[sp.Expr]:
        """The quadrature weights w of the last nodes, from the horizon back; q ≈ w λ there.

        >>> derive_adjoint("bdf2").end_weights(3)
        [2/3, 8/9, 26/27]
        """
        multipliers, weights = [sp.S.One], []
        for _ in range(arguments.integer(count, "count", 1, 1000)):
            weights.append(tidy(sp.Add(*map(sp.Mul, self.scheme.b, multipliers))))
            multipliers.insert(0, tidy(-sp.Add(*map(sp.Mul, self.scheme.a, multipliers))))
        return weights

    def _rows(self) -> list[Row]:
        return [
            ("Lagrangian", self.lagrangian),
            ("discrete adjoint", self.discrete),
            ("continuous adjoint", self.continuous),
            ("optimality", self.optimality),
            ("residual", self.residual),
            ("variants agree", self.variants_agree),
            ("multiplier order", self.multiplier_order),
            ("costate order", self.costate_order),
            ("end weights", tuple(self.end_weights(4))),
        ]

    def __repr__(self) -> str:
        return f"derive_adjoint({self.scheme!r})"


def _factored(expression: sp.Expr) -> sp.Expr:
    return sp.collect(sp.expand(expression), [h * f_y(y[i], u[i]), h * f_u(y[i], u[i]), h])


def _equation(recurrence: sp.Expr) -> sp.Eq:
    """`recurrence` = 0, with the terms in h on the right."""
    left = recurrence.subs(h, 0)
    return sp.Eq(left, _factored(left - recurrence), evaluate=False)


def derive_adjoint(scheme: Scheme | str) -> Adjoint:
    """Differentiate the scheme's Lagrangian, and compare the result with the continuous adjoint.

    >>> adjoint = derive_adjoint("ab3")
    >>> adjoint.variants_agree, adjoint.multiplier_order, adjoint.costate_order
    (False, 1, 3)
    """
    return Adjoint(as_scheme(scheme))
