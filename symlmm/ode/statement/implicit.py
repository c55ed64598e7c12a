"""Unknowns that equations define: algebraic variables, and the rates under a mass matrix."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from symlmm import arguments, formulas
from symlmm.codegen import numeric
from symlmm.errors import InputError
from symlmm.ode.statement.parts import Parts
from symlmm.types import Array, Numbers, Variable

MAX_COUPLED = 40  # the code grows with the square of the unknowns that are solved for together

HIGHER_INDEX = (
    "Their index is above 1. Differentiate each such equation by time, and put in the dynamics, "
    "until it holds an algebraic variable."
)


def under_mass_matrix(
    matrix: sp.MatrixBase | ArrayLike | None, forces: Mapping[Variable, sp.Expr]
) -> tuple[dict[Variable, sp.Expr], dict[Variable, sp.Expr]]:
    """Each state's rate; and for each rate that is a new unknown, an equation."""
    if matrix is None:
        return dict(forces), {}
    rows, rates, equations = _entries(matrix, len(forces)), {}, {}
    for k, (x, force) in enumerate(forces.items()):
        is_plain = rows[k].keys() == {k} and rows[k][k].is_number
        rates[x] = force / rows[k][k] if is_plain else sp.Dummy(f"{x}'")
        if not is_plain:
            equations[rates[x]] = k, force
    every = [*rates.values()]
    return rates, {
        rate: sp.Add(*(entry * every[j] for j, entry in rows[k].items()), -force)
        for rate, (k, force) in equations.items()
    }


def _entries(matrix: sp.MatrixBase | ArrayLike, count: int) -> list[dict[int, sp.Expr]]:
    """The nonzeros of each row."""
    is_sparse = hasattr(matrix, "toarray")
    table = np.array(matrix.toarray() if is_sparse else matrix, dtype=object)  # type: ignore[union-attr]
    if table.shape != (count, count):
        raise InputError(
            f"mass_matrix needs a row and a column for each of the {count} states, in the order of "
            f"dynamics, but has shape {table.shape}. From sympy.physics.mechanics, take "
            "mass_matrix_full and forcing_full; a constraint's multiplier belongs in algebraic=."
        )
    name = "An entry of mass_matrix"
    rows = ([formulas.expression(entry, name) for entry in row] for row in table)
    return [{j: v for j, v in enumerate(row) if not (v.is_number and v.is_zero)} for row in rows]


class Implicit:
    """`equations` holds one formula for each unknown, all of which are 0 together.

    The `algebraic` unknowns come first. `variables` gives those of a formula.
    """

    def __init__(
        self,
        equations: Mapping[Variable, sp.Expr],
        algebraic: Sequence[Variable],
        variables: Callable[[sp.Expr], set[Variable]],
    ) -> None:
        self.unknowns, self.equations = tuple(equations), list(equations.values())
        self._algebraic, self._held = algebraic, [*map(variables, self.equations)]
        self._behind: dict[Variable, set[Variable]] = {}
        for rows, columns in self.blocks:
            held = set().union(*(self._held[row] for row in rows))
            self._behind |= dict.fromkeys((self.unknowns[k] for k in columns), held)

    def __bool__(self) -> bool:
        return bool(self.unknowns)

    @cached_property
    def blocks(self) -> list[tuple[list[int], list[int]]]:
        """The equations and the unknowns of each system that can be solved on its own."""
        if not self:
            return []
        from scipy.sparse import csgraph, csr_matrix

        pattern = csr_matrix([[z in held for z in self.unknowns] for held in self._held])
        matched = csgraph.maximum_bipartite_matching(pattern, "row")
        if (matched < 0).any():
            raise InputError(self._undetermined(np.setdiff1d(range(len(matched)), matched)[0]))
        count, labels = csgraph.connected_components(pattern[matched], directed=False)
        if (most := np.bincount(labels).max()) > MAX_COUPLED:
            raise InputError(
                f"mass_matrix and algebraic couple {most} unknowns, and at most {MAX_COUPLED} can "
                "be solved for together. Lump the masses, or solve for some unknowns beforehand."
            )
        own = [np.flatnonzero(labels == k) for k in range(count)]
        return [(matched[columns].tolist(), columns.tolist()) for columns in own]

    def _undetermined(self, row: int) -> str:
        if row < len(self._algebraic):
            return (
                f"The algebraic equations cannot be solved for {arguments.listing(self._algebraic)}"
                f", as that of {self._algebraic[row]} shows. {HIGHER_INDEX}"
            )
        return (
            f"The mass matrix is singular: its row for {self.unknowns[row].name[:-1]} determines "
            "no rate. State an equation without derivatives in algebraic=."
        )

    def variables(self, keys: set[Variable]) -> set[Variable]:
        """With all that the unknowns among them depend on."""
        return keys.union(*(self._behind[key] for key in keys if key in self._behind))


def solved(
    implicit: Implicit, parts: Parts, values: Mapping[Variable, Numbers]
) -> tuple[dict[Variable, Array], Array]:
    """The unknowns, and the equations' Jacobians. It is rough, and serves pictures and messages.

    Any unknowns among the `values` are guesses. Where it finds no solution, they are NaN.
    """
    shape = np.broadcast_shapes((1,), *map(np.shape, values.values()))
    z = np.array([np.broadcast_to(values.get(key, 0.0), shape) for key in implicit.unknowns])

    def residuals(at: Array) -> Array:
        known = {**values, **dict(zip(implicit.unknowns, at, strict=True))}
        for name, part in parts.behind(implicit.equations).items():
            known[name] = numeric.evaluated(part, known)
        return np.array([numeric.evaluated(g, known) + 0 * at[0] for g in implicit.equations])

    with np.errstate(all="ignore"):
        for _ in range(30):
            misses, nudges = residuals(z), 1e-6 * np.where(z == 0, 1, abs(z))
            units = np.eye(len(z))[..., None]
            slopes = np.transpose([(residuals(z + unit * nudges) - misses) for unit in units])
            slopes /= nudges.T[:, None]
            step = (
                np.linalg.pinv(np.nan_to_num(slopes, posinf=0, neginf=0), 1e-100)
                @ misses.T[..., None]
            )
            z = z - step[..., 0].T
            if not (is_moving := (abs(step[..., 0].T) > 1e-7 * abs(z) + 1e-12).any(axis=0)).any():
                break
    return dict(zip(implicit.unknowns, np.where(is_moving, np.nan, z), strict=True)), slopes
