"""The terms ∇·(D ∇c) of a balance law, and the bound on them that sets the step."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from symlmm import arguments
from symlmm.errors import InputError
from symlmm.relaxation.statement.setting import Setting
from symlmm.types import Formula, Variable

GivenDiffusion: TypeAlias = Mapping[Variable, Formula | Sequence[Formula]]


class Diffusion(NamedTuple):
    coefficient: sp.Expr  # D
    potential: sp.Expr  # c


def read_diffusion(
    given: GivenDiffusion | None, setting: Setting, conserved: Sequence[Variable]
) -> dict[Variable, Diffusion]:
    given, found = arguments.keyed({} if given is None else given, "diffusion", conserved), {}
    for u in filter(given.__contains__, conserved):
        name, entry = f"diffusion[{u}]", given[u]
        pair = entry if isinstance(entry, tuple | list | sp.Tuple) else (entry, u)
        if len(pair) != 2:
            raise InputError(f"{name} must be a coefficient D, or a pair (D, c) for ∇·(D ∇c).")
        term = Diffusion(*(setting.checked(value, name, conserved) for value in pair))
        if not term.potential.has(*conserved):
            raise InputError(
                f"In {name} = (D, c), c must hold a conserved variable, and {term.potential} holds "
                "none. In a plane, one D serves both axes."
            )
        if term.coefficient != 0:
            found[u] = term
    return found


def read_diffusivity(given: Formula | None, diffusion: Mapping[Variable, Diffusion]) -> float:
    """As given, or else the largest eigenvalue of D ∂c/∂w."""
    if not diffusion:
        return 0.0
    real = {u: sp.Dummy(real=True) for u in diffusion}
    entries = [
        [(d * c.xreplace(real).diff(w)).xreplace(real) for w in real.values()]
        for d, c in diffusion.values()
    ]
    matrix = sp.Matrix(entries).applyfunc(lambda e: e if e.is_number else sp.cancel(e))
    if all(entry.is_number for entry in matrix):
        rates = np.linalg.eigvals(np.array(matrix, dtype=float))
        if (rates.real < -1e-9 * abs(rates).max()).any() or (abs(rates.imag) > rates.real).any():
            raise InputError("This diffusion sharpens instead of smoothing: check the signs of D.")
        needed = float(abs(rates).max())
        return max(needed, 0.0 if given is None else arguments.positive(given, "diffusivity"))
    if given is None:
        raise InputError(
            "This diffusion is not given by numbers alone, so state diffusivity=, a bound on "
            "D ∂c/∂w for all states and parameters. It limits the step, as speed does."
        )
    return arguments.positive(given, "diffusivity")
