"""The order in which a step's linear system is eliminated, and the entries that then fill in."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from symlmm.types import Indices

# For sparse elimination. It does not pivot, which only error control can make up for.
_FEWEST_STATES = {True: 12, False: 30}
_MOST_LOPSIDED = 500  # states. Beyond that, finding which entries stay 0 would take too long
_INDIRECTION = 2  # what an operation of the sparse elimination costs, in those of the banded one


@dataclass(frozen=True, kw_only=True)
class Factors:
    """The pattern of L and U by rows, and where each of the Jacobian's entries goes."""

    starts: list[int]
    diagonals: list[int]
    columns: list[int]
    slots: list[int]


@dataclass(frozen=True, kw_only=True)
class Elimination:
    order: list[int]  # each state's place
    band: int
    factors: list[Factors]  # of the matrix and its transpose, if the sparse one is cheaper
    work: float


def elimination(count: int, entries: Sequence[tuple[int, int]], is_controlled: bool) -> Elimination:
    rows, columns = np.array([(0, 0), *entries]).T
    order, band = _band_order(count, rows, columns)
    banded = Elimination(
        order=order.tolist(),
        band=band,
        factors=[],
        work=count * (band + 1) * min(2 * band + 1, count / 3 + 1),
    )
    if count < _FEWEST_STATES[is_controlled] or band <= 2:
        return banded
    order = _least_degree_order(count, rows, columns)
    later = _filled(count, order[rows], order[columns])
    work = _INDIRECTION * sum((len(row) + 1) ** 2 for row in later)
    if work >= banded.work:
        return banded
    return Elimination(
        order=order.tolist(),
        band=0,
        factors=_factors(later, order[rows[1:]], order[columns[1:]]),
        work=work,
    )


def _band_order(count: int, rows: Indices, columns: Indices) -> tuple[Indices, int]:
    """A place for each state that brings the entries near the diagonal, and how near."""
    orders = [np.arange(count)]
    if abs(rows - columns).max() > 2:
        from scipy.sparse import csgraph, csr_matrix

        pattern = csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(count, count))
        orders.append(np.argsort(csgraph.reverse_cuthill_mckee(pattern)))
    widths = [int(abs(order[rows] - order[columns]).max()) for order in orders]
    return orders[int(np.argmin(widths))], min(widths)


def _least_degree_order(count: int, rows: Indices, columns: Indices) -> Indices:
    """SuperLU's, which SciPy gives only with the factors of some matrix."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    pattern = sparse.csc_matrix((np.ones(len(rows)), (rows, columns)), shape=(count, count))
    matrix = sparse.csc_matrix(pattern + pattern.T + 4 * count * sparse.identity(count))
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return factors.perm_c.astype(np.intp)


def _filled(count: int, rows: Indices, columns: Indices) -> list[set[int]]:
    """U's columns in each row. Eliminating a row passes them on to the first among them."""
    later: list[set[int]] = [set() for _ in range(count)]
    for i, j in zip(
        np.minimum(rows, columns).tolist(), np.maximum(rows, columns).tolist(), strict=True
    ):
        if i < j:
            later[i].add(j)
    for row in filter(None, later):
        first = min(row)
        later[first] |= row - {first}
    return later


def _factors(later: list[set[int]], rows: Indices, columns: Indices) -> list[Factors]:
    """Most reactions run one way, and leave half of a symmetric pattern empty."""
    count = len(later)
    if count <= _MOST_LOPSIDED:
        filled = np.eye(count, dtype=bool)
        filled[rows, columns] = True
        for k in range(count):
            filled[k + 1 + np.flatnonzero(filled[k + 1 :, k]), k:] |= filled[k, k:]
        i, j = np.nonzero(filled)
    else:
        own = np.repeat(np.arange(count), list(map(len, later)))
        others = np.array([k for row in later for k in row], np.intp)
        i, j = np.hstack([[own, others], [others, own], [np.arange(count)] * 2])

    def of(places: Indices, entries: Indices) -> Factors:
        flat = np.sort(places)
        return Factors(
            starts=np.searchsorted(flat, np.arange(count + 1) * count).tolist(),
            diagonals=np.searchsorted(flat, np.arange(count) * (count + 1)).tolist(),
            columns=(flat % count).tolist(),
            slots=np.searchsorted(flat, entries).tolist(),
        )

    return [of(i * count + j, rows * count + columns), of(j * count + i, columns * count + rows)]
