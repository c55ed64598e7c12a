"""Gauss and Newton's step within a subspace that grows, as that of conjugate gradients does.

The basis is kept. So a step with more damping costs no further sweep, and what one point has
shown of the Hessian preconditions the next.
"""

from collections.abc import Callable

import numpy as np

from symlmm.optimize.fitting.metric import Metric
from symlmm.types import Array, Mask

_STIFF = 2  # a direction is remembered if its curvature is this many times the metric's


class Subspace:
    """`memory` has rows F with FᵀF near the Hessian. Only the `free` entries move."""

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

    def _best(self, damping: float) -> tuple[Array, float, Array]:
        """Within the subspace: the step's coordinates, its gain, and the gradient that is left."""
        k = self.count
        curvatures, axes = np.linalg.eigh(self._matrix[:k, :k])
        curvatures = np.maximum(curvatures, 1e-15 * curvatures.max(initial=0) + 1e-300)
        slopes = axes.T @ (self._basis[:k] @ self._gradient)
        moves = -slopes / (curvatures + damping)
        shares = axes @ moves
        left = self._gradient + shares @ self._products[:k] + damping * shares @ self._weighted[:k]
        return shares, float(-moves @ (slopes + curvatures * moves / 2)), left * self._free

    def step(self, damping: float, shortfall: float) -> tuple[Array, float, float]:
        """One that misses the best gain by about this share; its gain; and its curvature."""
        while True:
            shares, gain, left = self._best(damping)
            direction = self._preconditioned(left, damping)
            if left @ direction / 2 <= shortfall * gain or not self._grow(direction):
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
        """The earlier one, with what was measured here in place of what it said of that."""
        from scipy.linalg import null_space

        k = self.count
        curvatures, axes = np.linalg.eigh(self._matrix[:k, :k])
        is_clear = curvatures > 1e-13 * curvatures.max(initial=0)
        new = (axes[:, is_clear] / np.sqrt(curvatures[is_clear])).T @ self._products[:k]
        if not (k and len(self._memory)):
            return np.vstack([self._memory, new])
        return np.vstack([null_space(self._basis[:k] @ self._memory.T).T @ self._memory, new])
