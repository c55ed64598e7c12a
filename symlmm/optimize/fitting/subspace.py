"""Gauss and Newton's step within a subspace that grows, as that of conjugate gradients does.

The basis is kept. So a step with more damping costs no further sweep, and what one point has
shown of the Hessian preconditions the next.
"""

from collections.abc import Callable

import numpy as np

from symlmm.optimize.fitting.metric import Metric
from symlmm.types import Array, Mask

_STIFF = 0.2  # a direction is remembered if it adds this much to the metric's curvature


class Subspace:
    """`memory` has rows F: the metric plus FᵀF is near the Hessian. Only `free` entries move."""

    def __init__(
        self,
        gradient: Array,
        product: Callable[[Array], Array],
        metric: Metric,
        free: Mask,
        memory: Array,
        most: int,
    ) -> None:
        self._gradient, self._product, self._metric = gradient * free, product, metric
        self._free, self._most, self.count = free, min(most, int(free.sum())), 0
        self._basis, self._products, self._weighted = np.empty((3, self._most, len(gradient)))
        self._matrix = np.zeros((self._most, self._most))
        solved = self._solved(memory)
        stiffness, axes = np.linalg.eigh((memory * free) @ solved.T)
        kept = np.flatnonzero(stiffness > _STIFF)[-most:]
        self._stiffness, self._memory = stiffness[kept], axes.T[kept] @ memory
        self._solved_memory = axes.T[kept] @ solved

    def _solved(self, vectors: Array) -> Array:
        return self._metric.times(vectors * self._free, -1) * self._free

    def _preconditioned(self, residual: Array, damping: float) -> Array:
        shares = self._solved_memory @ residual / (1 + damping + self._stiffness)
        return (self._solved(residual) - shares @ self._solved_memory) / (1 + damping)

    def _grow(self, direction: Array) -> bool:
        if (k := self.count) == self._most:
            return False
        first = direction @ self._metric.times(direction)
        for _ in range(2):
            direction = direction - (self._weighted[:k] @ direction) @ self._basis[:k]
        weighted = self._metric.times(direction) * self._free
        if not (square := direction @ weighted) > 1e-24 * first:
            return False
        self._basis[k], self._weighted[k] = direction / square**0.5, weighted / square**0.5
        self._products[k] = self._product(self._basis[k])
        self._matrix[k, : k + 1] = self._matrix[: k + 1, k] = (
            self._basis[: k + 1] @ self._products[k]
        )
        self.count += 1
        return True

    def _best(self, damping: float, rooms: Array | None = None) -> tuple[Array, float, Array]:
        """Within the subspace: the step's coordinates, its gain, and the gradient that is left."""
        k = self.count
        curvatures, axes = np.linalg.eigh(self._matrix[:k, :k])
        curvatures = np.maximum(curvatures, 1e-15 * curvatures.max(initial=0) + 1e-300)
        slopes = axes.T @ (self._basis[:k] @ self._gradient)
        moves, left = -slopes / (curvatures + damping), self._gradient.copy()
        if rooms is not None and k:
            units = 1 / np.sqrt(curvatures + damping)
            nearest, pushes = _confined(moves / units, (axes * units).T @ self._basis[:k], rooms)
            moves, left = nearest * units, left + pushes
        shares = axes @ moves
        left += shares @ self._products[:k] + damping * shares @ self._weighted[:k]
        return shares, float(-moves @ (slopes + curvatures * moves / 2)), left * self._free

    def step(
        self, damping: float, shortfall: float, rooms: Array | None = None
    ) -> tuple[Array, float, float]:
        """One that misses the best gain by about this share; its gain; and its curvature.

        Each entry stays between its two `rooms`. That may take a direction for each entry that
        they hold, so the subspace then grows to about twice its size at most.
        """
        most = self._most if rooms is None else 2 * self.count + 5
        while True:
            shares, gain, left = self._best(damping, rooms)
            direction = self._preconditioned(left, damping)
            is_enough = left @ direction / 2 <= shortfall * gain or self.count >= most
            if is_enough or not self._grow(direction):
                bend = shares @ self._matrix[: self.count, : self.count] @ shares
                return (
                    shares @ self._basis[: self.count],
                    gain,
                    float(bend / (shares @ shares or 1)),
                )

    def gap(self, allowed: float) -> float:
        """A bound on the best gain, made tight enough to tell whether it is `allowed`."""
        while True:
            _, gain, left = self._best(0.0)
            bound = gain + left @ self._solved(left) / 2
            is_clear = bound <= allowed or gain > allowed
            if is_clear or not self._grow(self._preconditioned(left, 0.0)):
                return float(bound)

    def memory(self) -> Array:
        """The earlier one, updated by a block BFGS formula with what was measured here."""
        basis, earlier = self._basis[: self.count], self._memory
        expected = self._weighted[: self.count] + (basis @ earlier.T) @ earlier
        lost, gained = _factor(basis, expected), _factor(basis, self._products[: self.count])
        rows = np.vstack([earlier, gained, lost])
        signs = np.where(np.arange(len(rows)) < len(rows) - len(lost), 1, -1)
        squares, axes = _spectrum(rows @ self._solved(rows).T)
        roots = axes * np.sqrt(squares)
        stiffness, turn = _spectrum(roots.T * signs @ roots)
        return ((axes / np.sqrt(squares)) @ turn * np.sqrt(stiffness)).T @ rows


def _spectrum(matrix: Array) -> tuple[Array, Array]:
    """Of a symmetric matrix: the eigenvalues that are clearly positive, and their axes."""
    values, axes = np.linalg.eigh(matrix)
    is_clear = values > 1e-13 * values.max(initial=0)
    return values[is_clear], axes[:, is_clear]


def _factor(basis: Array, products: Array) -> Array:
    """Rows F such that FᵀF is the least matrix that has these products with the basis."""
    curvatures, axes = _spectrum(basis @ products.T)
    return (axes / np.sqrt(curvatures)).T @ products


def _confined(wanted: Array, basis: Array, rooms: Array) -> tuple[Array, Array]:
    """The nearest coordinates whose step fits the `rooms`, and each entry's multiplier.

    By Lawson and Hanson's least distance programming. The coordinates 0 always fit.
    """
    from scipy.optimize import nnls

    reach, lengths = float(np.linalg.norm(wanted)), np.linalg.norm(basis, axis=0)
    excess = (wanted @ basis - rooms) * [[-1], [1]]
    sides, entries = np.nonzero((excess > -reach * lengths) & (lengths > 0))
    pushes = np.zeros(len(lengths))
    if not (excess > 0).any():
        return wanted, pushes
    factors = (2 * sides - 1) / lengths[entries]
    matrix = np.vstack(
        [-basis[:, entries] * factors, excess[sides, entries] * abs(factors) / reach]
    )
    target = np.eye(len(matrix))[-1]
    weights = nnls(matrix, target, maxiter=100 * len(matrix))[0]
    weights *= reach / (1 - matrix[-1] @ weights)
    np.add.at(pushes, entries, weights * factors)
    return wanted + matrix[:-1] @ weights, pushes
