"""Where the roots of ρ(ζ) − z σ(ζ) lie. Polynomials are coefficient lists, highest power first."""

from collections.abc import Sequence
from functools import cache
from itertools import accumulate, pairwise

import numpy as np
import sympy as sp

from symlmm.types import Array, ComplexArray

Polynomial = Sequence[sp.Expr]


def root_condition(polynomial: Polynomial, strict: bool = False) -> bool:
    """Whether all roots lie in the unit disc, those on the circle simple (absent, if `strict`).

    The Schur–Cohn reduction in Miller's form decides this exactly, without finding a root.
    """
    if polynomial[0] == 0:
        return False
    while len(polynomial) > 1:
        monic = [sp.radsimp(c / polynomial[0]) for c in polynomial]
        reduced = [sp.expand(c - monic[-1] * monic[-1 - k]) for k, c in enumerate(monic[:-1])]
        if not strict and all(c == 0 for c in reduced):
            derivative = [c * (len(monic) - 1 - k) for k, c in enumerate(monic[:-1])]
            return root_condition(derivative, strict=True)
        if not reduced[0] > 0:
            return False
        polynomial = reduced
    return True


@cache
def is_weakly_stable(rho: tuple[sp.Expr, ...]) -> bool:
    """Whether a convergent scheme's ρ has roots on the circle besides 1."""
    return not root_condition(list(accumulate(rho))[:-1], strict=True)  # that is ρ/(ζ − 1)


def is_stable_at(rho: Polynomial, sigma: Polynomial, z: sp.Expr) -> bool:
    return root_condition([r - z * s for r, s in zip(rho, sigma, strict=True)])


def real_limit(rho: Polynomial, sigma: Polynomial) -> sp.Expr:
    """The left end of the stable stretch of the real axis that ends at 0."""
    if not root_condition(rho):
        return sp.S.Zero
    ends = [sp.S.Zero, *sorted((z for z in _real_crossings(rho, sigma) if z < 0), reverse=True)]
    for right, left in pairwise([*ends, 2 * ends[-1] - 1]):
        if not is_stable_at(rho, sigma, sp.Rational(float(left + right) / 2)):
            return right
    return -sp.oo


def _real_crossings(rho: Polynomial, sigma: Polynomial) -> set[sp.Expr]:
    """The real values of ρ/σ on the unit circle, found through polynomials in x = cos θ."""
    x = sp.Dummy()

    def product(first: Polynomial, second: Polynomial) -> tuple[sp.Poly, sp.Poly]:
        """The real part of first · conj(second), and its imaginary part over sin θ."""
        real = imaginary = sp.Poly(0, x)
        for shift in range(1 - len(first), len(first)):
            pairs = enumerate(first)
            weight = sum(c * second[k + shift] for k, c in pairs if 0 <= k + shift < len(second))
            real += sp.chebyshevt_poly(abs(shift), x, polys=True) * weight
            if shift:
                sine = sp.chebyshevu_poly(abs(shift) - 1, x, polys=True)
                imaginary += sine * (weight * sp.sign(shift))
        return real, imaginary

    (real, imaginary), (norm, _) = product(rho, sigma), product(sigma, sigma)
    if norm.is_zero:
        return set()
    real, norm = real.cancel(norm, include=True)
    # A locus that lies along the real axis turns round where its derivative vanishes.
    turning = real.diff() * norm - real * norm.diff() if imaginary.is_zero else imaginary
    candidates = turning.lift() if turning.domain.is_AlgebraicField else turning
    if candidates.domain.is_EX:
        candidates = sp.Poly([sp.Rational(c.evalf(40)) for c in turning.all_coeffs()], x)
    cosines = [sp.S.NegativeOne, *(c for c in candidates.real_roots() if -1 < c < 1)]
    regular = (c for c in cosines if abs(norm.as_expr().subs(x, c.evalf(40))) > 1e-25)
    ratio = real.as_expr() / norm.as_expr()
    values = (ratio.subs(x, c if c.is_Rational else c.evalf(40)) for c in regular)
    return {z if z.is_Rational else z.evalf(15) for z in values if abs(z) > 1e-25}


def boundary_locus(rho: Polynomial, sigma: Polynomial, theta: Array) -> ComplexArray:
    """The z for which e^{iθ} is a root; infinite where σ vanishes."""
    zeta = np.exp(1j * theta)
    numerator, denominator = (np.polyval(np.array(p, dtype=float), zeta) for p in (rho, sigma))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.divide(numerator, denominator)


def sector_angle(rho: Polynomial, sigma: Polynomial) -> float:
    """The A(α) angle in degrees: how close the boundary locus comes to the negative real axis."""
    if real_limit(rho, sigma) != -sp.oo:
        return 0.0
    z = boundary_locus(rho, sigma, np.linspace(0, np.pi, 200_001))
    z = z[(abs(z) > 1e-9) & (abs(z) < 1e9)]  # at 0 and ∞ the argument is round-off
    return round(float(np.degrees(abs(np.angle(-z))).min(initial=90.0)), 4)
