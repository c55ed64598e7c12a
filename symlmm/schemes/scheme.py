"""A linear multistep scheme and its properties."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import count

import sympy as sp

from symlmm import arguments
from symlmm.errors import InputError
from symlmm.schemes import conditions, stability
from symlmm.schemes.display import Displayed, Row
from symlmm.types import Formula


class Scheme(Displayed):
    """The scheme  y[n+1] + Σ a_l y[n-l] = h Σ b_l f[n-l],  in exact arithmetic.

    `a` is (a_0, …, a_{s-1}) and `b` is (b_{-1}, b_0, …, b_{s-1}): newest first, with the implicit
    weight leading. For the textbook order, oldest first, use `from_alpha_beta`.

    >>> trapezoid = Scheme(a=(-1,), b=(0.5, 0.5))
    >>> trapezoid.order, trapezoid.error_constant, trapezoid.stability_angle
    (2, -1/12, 90.0)
    """

    def __init__(self, a: Sequence[Formula], b: Sequence[Formula]) -> None:
        a, b = arguments.sequence(a, "a"), arguments.sequence(b, "b")
        conditions.check_lengths(a, b)
        self._a = tuple(conditions.exact(c, "a") for c in a)
        self._b = tuple(conditions.exact(c, "b") for c in b)

    @classmethod
    def from_alpha_beta(cls, alpha: Sequence[Formula], beta: Sequence[Formula]) -> "Scheme":
        """The scheme  Σ α_j y[n+j] = h Σ β_j f[n+j],  with coefficients oldest first."""
        alpha = [conditions.exact(c, "alpha") for c in arguments.sequence(alpha, "alpha")]
        beta = [conditions.exact(c, "beta") for c in arguments.sequence(beta, "beta")]
        if len(alpha) != len(beta) or len(alpha) < 2 or alpha[-1] == 0:
            raise InputError(
                "alpha and beta need the same length, at least 2, and the last entry of alpha, "
                "which multiplies the new value, must not be 0."
            )
        return cls([c / alpha[-1] for c in alpha[-2::-1]], [c / alpha[-1] for c in beta[::-1]])

    @property
    def a(self) -> tuple[sp.Expr, ...]:
        return self._a

    @property
    def b(self) -> tuple[sp.Expr, ...]:
        return self._b

    @property
    def alpha(self) -> tuple[sp.Expr, ...]:
        """The textbook α_0 … α_s, with α_s = 1."""
        return (*self.a[::-1], sp.S.One)

    @property
    def beta(self) -> tuple[sp.Expr, ...]:
        """The textbook β_0 … β_s."""
        return self.b[::-1]

    @property
    def steps(self) -> int:
        return len(self.a)

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        """The parameters of a family; empty for a single scheme."""
        return set(sp.Tuple(*self.a, *self.b).free_symbols)

    def subs(self, values: Mapping[sp.Symbol, Formula]) -> "Scheme":
        """The member of a family with these parameter values."""
        arguments.keyed(values, "subs", self.free_symbols)
        exact = {key: conditions.exact(value, str(key)) for key, value in values.items()}
        a, b = ([conditions.tidy(c.xreplace(exact)) for c in row] for row in (self.a, self.b))
        if sp.Tuple(*a, *b).has(sp.zoo, sp.nan):
            raise InputError(f"The family has no member at {values}: a coefficient is infinite.")
        return Scheme(a, b)

    @cached_property
    def _leading_defect(self) -> tuple[int, sp.Expr]:
        defects = ((k, conditions.tidy(conditions.defect(self.a, self.b, k))) for k in count())
        return next((k, defect) for k, defect in defects if defect != 0)

    @property
    def order(self) -> int:
        """The order of consistency, 0 if there is none; for a family, that of a general member."""
        return max(self._leading_defect[0] - 1, 0)

    @property
    def error_constant(self) -> sp.Expr:
        """C in the defect C h^(p+1) y^(p+1) of one step. It is not divided by σ(1) = Σ b."""
        return self._leading_defect[1]

    @property
    def is_explicit(self) -> bool:
        return bool(self.b[0] == 0)

    @property
    def has_bdf_form(self) -> bool:
        """Whether f is taken at the new node alone."""
        return not self.is_explicit and all(c == 0 for c in self.b[1:])

    @property
    def rho(self) -> sp.Poly:
        """The first characteristic polynomial, Σ α_j ζ^j."""
        return sp.Poly(self.alpha[::-1], self._zeta)

    @property
    def sigma(self) -> sp.Poly:
        """The second characteristic polynomial, Σ β_j ζ^j."""
        return sp.Poly(self.b, self._zeta)

    @property
    def _zeta(self) -> sp.Symbol:
        return sp.Symbol("zeta'" if sp.Symbol("zeta") in self.free_symbols else "zeta")

    @cached_property
    def is_zero_stable(self) -> bool:
        """Whether the roots of ρ lie in the unit disc, and those on the circle are simple."""
        return stability.root_condition(self._numeric("Zero-stability")[0])

    @cached_property
    def stability_angle(self) -> float:
        """The A(α) angle in degrees: 90 if A-stable, 0 if no sector is stable."""
        return stability.sector_angle(*self._numeric("The stability angle"))

    @cached_property
    def stability_interval(self) -> tuple[sp.Expr, sp.Expr]:
        """The ends (left, 0) of the stretch of real hλ on which y' = λy does not grow."""
        return stability.real_limit(*self._numeric("The stability interval")), sp.S.Zero

    @property
    def ssp_coefficient(self) -> sp.Expr:
        """The multiple of Euler's step up to which the scheme keeps what Euler's method keeps."""
        self._numeric("The SSP coefficient")
        if any(c > 0 for c in self.a) or any(c < 0 for c in self.b):
            return sp.S.Zero
        pairs = zip(self.a, self.b[1:], strict=True)
        return min((-a / b for a, b in pairs if b != 0), default=sp.oo)

    def _numeric(self, purpose: str) -> tuple[Sequence[sp.Expr], Sequence[sp.Expr]]:
        if self.free_symbols:
            names = arguments.listing(sorted(self.free_symbols, key=str))
            raise InputError(f"{purpose} needs numbers: give {names} a value with scheme.subs().")
        return self.alpha[::-1], self.b

    def require_convergent(self) -> None:
        """Raise unless the scheme is consistent and zero-stable."""
        self._numeric("A solver")
        if self.order < 1 or sum(self.b) == 0:
            raise InputError(
                f"{self!r} is not consistent, so it cannot converge. Check the signs: the entries "
                "of a sum to -1. derive_scheme() fills in coefficients left as None."
            )
        if not self.is_zero_stable:
            raise InputError(
                f"{self!r} is not zero-stable: its errors grow without bound as the step shrinks. "
                "Choose another scheme; BDF is zero-stable up to 6 steps."
            )

    def _rows(self) -> list[Row]:
        y, f, (n, h) = sp.IndexedBase("y"), sp.IndexedBase("f"), sp.symbols("n h")
        past = -sp.Add(*(c * y[n - lag] for lag, c in enumerate(self.a)))
        slope = sp.Add(*(c * f[n + 1 - lag] for lag, c in enumerate(self.b)))
        rows: list[Row] = [
            ("scheme", sp.Eq(y[n + 1], past + h * slope, evaluate=False)),
            ("a", self.a),
            ("b", self.b),
            ("order", self.order),
            ("error constant", self.error_constant),
            ("explicit", self.is_explicit),
        ]
        if self.free_symbols:
            return rows
        return [
            *rows,
            ("zero-stable", self.is_zero_stable),
            ("stability angle", f"{self.stability_angle:.2f}°"),
            ("real interval", self.stability_interval),
            ("SSP coefficient", self.ssp_coefficient),
        ]

    def __repr__(self) -> str:
        return f"Scheme(a={self.a}, b={self.b})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scheme) and (self.a, self.b) == (other.a, other.b)

    def __hash__(self) -> int:
        return hash((self.a, self.b))
