"""Real-valued stand-ins for the functions that SymPy would differentiate into something else.

SymPy gives complex parts for Abs, Dirac deltas for jumps and nothing for floor and Mod. These give
the derivative away from the kink or jump, and a symmetric one on a kink. Others keep a derivative
from ending in 0 × ∞ where it has a plain value.
"""

import sympy as sp


class Jump(sp.Function):
    """Piecewise constant."""

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return sp.S.Zero


class Sign(Jump):
    pass


class Step(Jump):
    """Heaviside's function; the second argument is its value at 0."""


class Side(Jump):
    """The side that a run holds for a level; or, where that is 0, the sign of the level itself."""


class Floor(Jump):
    pass


class Ceiling(Jump):
    pass


class Grouped(sp.Function):
    """A sum that is evaluated before whatever it is added to."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.One


class Magnitude(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Sign(self.args[0])


class Larger(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Step(self.args[argindex - 1] - self.args[2 - argindex], sp.S.Half)


class Smaller(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Step(self.args[2 - argindex] - self.args[argindex - 1], sp.S.Half)


class Clipped(sp.Function):
    """To within ± a constant. A Larger of a Smaller would keep GCC from vectorizing."""

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return IsWithin(*self.args) * self.args[0].diff(symbol)


class IsWithin(Jump):
    pass


class Remainder(sp.Function):
    """Mod: the result has the sign of the divisor."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.One if argindex == 1 else -Floor(self.args[0] / self.args[1])


class Gated(sp.Function):
    """gate × rest, but 0 wherever the gate is, even if the rest is NaN or infinite there."""

    @classmethod
    def eval(cls, gate: sp.Expr, rest: sp.Expr) -> sp.Expr | None:
        return gate * rest if gate.is_number or rest.is_number else None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        gate, rest = self.args
        return Gated(gate.diff(symbol), rest) + Gated(gate, rest.diff(symbol))


class Chained(sp.Function):
    """A product that is 0 wherever either factor is."""

    @classmethod
    def eval(cls, first: sp.Expr, second: sp.Expr) -> sp.Expr | None:
        return first * second if first.is_number or second.is_number else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self.args[2 - argindex]


class Power(sp.Function):
    """With a general exponent. SymPy's own derivatives, n xⁿ/x and xⁿ log x, are NaN at x = 0."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        base, exponent = self.args
        if argindex == 1:
            return Gated(exponent, Power(base, exponent - 1))
        return sp.S.Zero if base.is_zero else Gated(self, sp.log(base))


class Root(sp.Function):
    """A power between 0 and 1. Where its base touches 0, as in √(u² + v²), it has a kink."""

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        base, exponent = self.args
        return exponent * Gated(base.diff(symbol), base ** (exponent - 1))


class AtLeast(sp.Function):
    """A quantity, raised to a floor that only its round-off can take it below."""

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return self.args[0].diff(symbol)


class PositivePower(sp.Function):
    """Of a positive base, so that its derivatives need no further power."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        base, exponent = self.args
        return self * (exponent / base if argindex == 1 else sp.log(base))


class InverseCubeRoot(sp.Function):
    """Of a positive number. Unlike a power, it vectorizes."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return -(self**4) / 3


class OneIfPositive(Jump):
    """Otherwise NaN, which stops a run."""


class Exp(sp.Function):
    """SymPy's own splits exp(t − 800.0) into a factor that underflows and one that overflows."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self


class Expm1(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Exp(self.args[0])


class Log1p(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return 1 / (1 + self.args[0])


class Inverse(sp.Function):
    """1/x, for an x that may overflow. Its derivative is then 0, and not ∞/∞."""

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return -Gated(self**2, self.args[0].diff(symbol))


class Softplus(sp.Function):
    """log(1 + eˣ)."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Inverse(1 + Exp(-self.args[0]))


class NearZero(sp.Function):
    """The second argument, a series, where the first is within `RADIUS` of 0; else the third."""

    RADIUS = 0.05

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        place, series, formula = self.args
        return NearZero(place, series.diff(symbol), formula.diff(symbol))


class Branches(sp.Function):
    """Holds a Piecewise, whose own derivative on a seam is that of one side."""

    @classmethod
    def eval(cls, value: sp.Expr) -> sp.Expr | None:
        return None if isinstance(value, sp.Piecewise) else value

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        slopes = [(pair.expr.diff(symbol), pair.cond) for pair in self.args[0].args]
        written = Branches(sp.Piecewise(*slopes))
        above, below = (
            Branches(sp.Piecewise(*((d, _leaning(c, symbol, side)) for d, c in slopes)))
            for side in (1, -1)
        )
        return written if above == below else MeanOfSides(written, above, below)


def _leaning(condition: sp.Basic, symbol: sp.Symbol, side: int) -> sp.Basic:
    """The condition, with each seam that the symbol moves counted to one side."""

    def lean(relation: sp.Rel) -> sp.Basic:
        closed = (relation.gts - relation.lts).could_extract_minus_sign() == (side < 0)
        return (sp.Ge if closed else sp.Gt)(relation.gts, relation.lts)

    inequalities = condition.atoms(sp.Lt, sp.Le, sp.Gt, sp.Ge)
    return condition.xreplace({r: lean(r) for r in inequalities if r.has(symbol)})


class MeanOfSides(sp.Function):
    """The mean of the last two arguments; the first where one of those is undefined."""

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return self.args[0].diff(symbol)


STAND_INS = {
    sp.sign: Sign,
    sp.Heaviside: Step,
    sp.floor: Floor,
    sp.ceiling: Ceiling,
    sp.Abs: Magnitude,
    sp.Max: Larger,
    sp.Min: Smaller,
    sp.Mod: Remainder,
}

RECIPROCALS = {
    sp.cot: sp.tan,
    sp.sec: sp.cos,
    sp.csc: sp.sin,
    sp.coth: sp.tanh,
    sp.sech: sp.cosh,
    sp.csch: sp.sinh,
}
