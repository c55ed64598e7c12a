"""Real-valued stand-ins for the functions that SymPy would differentiate into something else.

SymPy gives complex parts for Abs, Dirac deltas for jumps and nothing for floor and Mod. These give
the derivative away from the kink or jump, and a symmetric one on a kink.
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


class Floor(Jump):
    pass


class Ceiling(Jump):
    pass


class Magnitude(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Sign(self.args[0])


class Larger(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Step(self.args[argindex - 1] - self.args[2 - argindex], sp.S.Half)


class Smaller(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Step(self.args[2 - argindex] - self.args[argindex - 1], sp.S.Half)


class Remainder(sp.Function):
    """Mod: the result has the sign of the divisor."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.One if argindex == 1 else -Floor(self.args[0] / self.args[1])


class Gated(sp.Function):
    """gate × rest, but 0 wherever the gate is, even if the rest is NaN or infinite there."""


class Power(sp.Function):
    """With a symbolic exponent. SymPy's own derivatives, n xⁿ/x and xⁿ log x, are NaN at x = 0."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        base, exponent = self.args
        if argindex == 1:
            return Gated(exponent, Power(base, exponent - 1))
        return Gated(self, sp.log(base))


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
