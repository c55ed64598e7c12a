"""What is believed of a parameter before the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import sympy as sp

from symlmm import arguments
from symlmm.errors import InputError

if TYPE_CHECKING:
    from scipy.stats import rv_continuous

X, A, B = sp.symbols("x a b")
_LOG, _ROOT_TAU = sp.log(X), sp.sqrt(2 * sp.pi)


@dataclass(frozen=True)
class Family:
    """In the value X and the parameters A and B: `cost` + `constant` is −log of the density."""

    names: tuple[str, ...]
    cost: sp.Expr
    constant: sp.Expr
    mode: sp.Expr
    in_scipy: Callable[[float, float], tuple[str | float, ...]]  # its name, shapes, place and scale
    is_pointed: bool = False  # whether it has a kink at its mode


FAMILIES = {
    "normal": Family(
        ("mean", "deviation"),
        ((X - A) / B) ** 2 / 2,
        sp.log(B * _ROOT_TAU),
        A,
        lambda a, b: ("norm", a, b),
    ),
    "laplace": Family(
        ("middle", "scale"), abs(X - A) / B, sp.log(2 * B), A, lambda a, b: ("laplace", a, b), True
    ),
    "cauchy": Family(
        ("middle", "scale"),
        sp.log(1 + ((X - A) / B) ** 2),
        sp.log(sp.pi * B),
        A,
        lambda a, b: ("cauchy", a, b),
    ),
    "uniform": Family(
        ("lower", "upper"), sp.S.Zero, sp.log(B - A), A, lambda a, b: ("uniform", a, b - a)
    ),
    "log-normal": Family(
        ("mean", "deviation"),
        ((_LOG - A) / B) ** 2 / 2 + _LOG,
        sp.log(B * _ROOT_TAU),
        sp.exp(A - B**2),
        lambda a, b: ("lognorm", b, 0, math.exp(a)),
    ),
    "log-laplace": Family(
        ("middle", "scale"),
        abs(_LOG - A) / B + _LOG,
        sp.log(2 * B),
        sp.Piecewise((sp.exp(A), B < 1), (0, True)),
        lambda a, b: ("loglaplace", 1 / b, 0, math.exp(a)),
        True,
    ),
    "log-uniform": Family(
        ("lower", "upper"), _LOG, sp.log(sp.log(B / A)), A, lambda a, b: ("loguniform", a, b)
    ),
    "exponential": Family(("scale",), X / A, sp.log(A), sp.S.Zero, lambda a, b: ("expon", 0, a)),
    "gamma": Family(
        ("shape", "scale"),
        X / B - (A - 1) * _LOG,
        sp.loggamma(A) + A * sp.log(B),
        (A - 1) * B,
        lambda a, b: ("gamma", a, 0, b),
    ),
    "chisquare": Family(
        ("degrees of freedom",),
        X / 2 - (A / 2 - 1) * _LOG,
        sp.loggamma(A / 2) + A * sp.log(2) / 2,
        A - 2,
        lambda a, b: ("chi2", a),
    ),
    "rayleigh": Family(
        ("scale",), (X / A) ** 2 / 2 - _LOG, 2 * sp.log(A), A, lambda a, b: ("rayleigh", 0, a)
    ),
}


class Prior:
    """A distribution of a free parameter. It adds −log of its density to the cost.

    kind        with its `parameters`:
                "normal", "laplace" and "cauchy"    the middle, and the deviation or the scale
                "log-normal" and "log-laplace"      the same, of the natural logarithm
                "uniform" and "log-uniform"         the lower and the upper end
                "exponential" and "rayleigh"        the scale
                "gamma"                             the shape and the scale
                "chisquare"                         the degrees of freedom
    of_log      makes it the density of the parameter's natural logarithm

    It is cut off at the parameter's bounds, and scaled so that it still sums to 1.

    >>> Prior("log-normal", 0, 0.5)
    Prior('log-normal', 0, 0.5)
    """

    def __init__(self, kind: str, *parameters: float, of_log: bool = False) -> None:
        self.kind, self.of_log = arguments.choice(kind, "A prior's kind", FAMILIES), bool(of_log)
        names = FAMILIES[kind].names
        if len(parameters) != len(names):
            raise InputError(
                f"A {kind} prior takes its {' and '.join(names)}, not {len(parameters)} numbers."
            )
        self.parameters = tuple(
            (
                arguments.number
                if name in ("mean", "middle", "lower", "upper")
                else arguments.positive
            )(value, f"A {kind} prior's {name}")
            for name, value in zip(names, parameters, strict=True)
        )
        first = self.parameters[0]
        if names[0] == "lower" and not (
            first < self.parameters[1] and (kind == "uniform" or first > 0)
        ):
            least = "0 < " * (kind != "uniform")
            raise InputError(f"A {kind} prior needs {least}lower < upper, not {self.parameters}.")
        if kind.startswith("log-") and names[0] != "lower" and abs(first) > 700:
            raise InputError(
                f"A {kind} prior's {names[0]} is that of the logarithm, so not {first:g}."
            )

    @property
    def _distribution(self) -> "rv_continuous":
        from scipy import stats

        name, *numbers = FAMILIES[self.kind].in_scipy(*(*self.parameters, 0.0)[:2])
        return getattr(stats, str(name))(*numbers)

    @property
    def _support(self) -> tuple[float, float]:
        """Of the parameter itself."""
        ends = (-math.inf if self.kind in ("normal", "laplace", "cauchy") else 0.0), math.inf
        low, high = self.parameters if self.kind.endswith("uniform") else ends
        return (
            (math.exp(min(low, 709)), math.exp(high) if high < 709 else math.inf)
            if self.of_log
            else (low, high)
        )

    def __repr__(self) -> str:
        numbers = ", ".join(f"{value:g}" for value in self.parameters)
        return f"Prior({self.kind!r}, {numbers}{', of_log=True' * self.of_log})"
