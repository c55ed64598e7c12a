"""What an adjoint recurrence leaves over on a smooth solution of −λ' = f_y λ."""

from collections.abc import Iterator
from itertools import count

import sympy as sp

from symlmm.schemes.conditions import tidy

t = sp.Symbol("t")
costate, jacobian = sp.Function("lambda")(t), sp.Function("f_y")(t)

# A recurrence is a sum of terms c λ(t + jh), c h f_y(t) λ(t + jh) and c h (f_y λ)(t + jh).
# Each kind is a dict from j to c.
Stencil = dict[int, sp.Expr]


def taylor_terms(
    plain: Stencil, frozen: Stencil, moving: Stencil
) -> Iterator[dict[sp.Expr, sp.Expr]]:
    """For h^0, h^1, …: the nonzero coefficients of products of derivatives of λ and f_y.

    Derivatives of f_y λ are replaced through the adjoint equation. The products that remain are
    independent, so a power of h drops out exactly when its dict is empty.
    """

    def moment(stencil: Stencil, power: int) -> sp.Expr:
        return sp.Add(*(c * j**power for j, c in stencil.items())) / sp.factorial(power)

    def derivative(function: sp.Expr, order: int) -> sp.Expr:
        return sp.Derivative(function, (t, order)) if order else function

    for power in count():
        terms = {derivative(costate, power): moment(plain, power)}
        if power:
            m = power - 1
            terms[derivative(costate, power)] -= moment(frozen, m) + moment(moving, m)
            # Leibniz: f_y λ^(m) is (f_y λ)^(m) less the terms in which f_y is differentiated.
            for r in range(1, m + 1):
                product = derivative(jacobian, r) * derivative(costate, m - r)
                terms[product] = -sp.binomial(m, r) * moment(frozen, m)
        yield {product: value for product, c in terms.items() if (value := tidy(c)) != 0}
