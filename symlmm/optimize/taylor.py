"""The Taylor test: with the true gradient, J(x + s d) − J(x) − s ∇J·d falls as s²."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from symlmm import arguments
from symlmm.errors import IntegrationError
from symlmm.optimize.problem import Problem
from symlmm.optimize.sizes import measure
from symlmm.types import Array

_LEAST_ORDER = 1.7


@dataclass(frozen=True)
class GradientCheck:
    """The outcome of a Taylor test; it is true if the test `passed`.

    steps       the lengths tried, as shares of a change of the inputs that matters to the cost
    remainders  |J(x + s d) − J(x) − s ∇J·d| at each; on a kink, its part that is odd in s
    order       their slope just above round-off: 2 for a true gradient and 1 for a false one;
                infinite if they are all noise, as for a linear cost
    """

    steps: Array
    remainders: Array
    order: float

    @property
    def passed(self) -> bool:
        return self.order > _LEAST_ORDER

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        rows = (f"{s:9.1e}  {r:9.2e}" for s, r in zip(self.steps, self.remainders, strict=True))
        verdict = "passed" if self.passed else "FAILED"
        return "\n".join(["     step  remainder", *rows, f"order {self.order:.2f}: {verdict}"])


def taylor_test(problem: Problem, seed: int, moved: Array | float = 1.0) -> GradientCheck:
    """`moved` is 0 for the entries that are to stay."""
    point = problem.start
    cost, gradient = problem.evaluate(point)
    sizes = measure(problem, point, np.full(len(problem.blocks), np.inf)).largest_entries
    own = [problem.largest(point[part]) or np.inf for part in problem.slices]
    sizes = np.minimum(sizes, own)  # an input without effect is not to be moved without limit
    direction = problem.scattered(arguments.integer(seed, "seed", 0, 2**63)) * problem.spread(sizes)
    direction *= moved
    slope = problem.dot(gradient, direction)

    def remainder(step: float) -> float:
        return problem.evaluate(point + step * direction)[0] - cost - step * slope

    # The two sides' sum is round-off alone, whatever the gradient. It can be far larger once the
    # step has changed all digits of the inputs: over constant data, errors add up.
    size = abs(cost) + problem.dot(abs(gradient), abs(point))
    sums = (abs(remainder(step) + remainder(-step)) for step in (1e-14, 1e-12, 3e-11, 1e-9))
    noise = 15 * max(1e-15 * size, *sums)
    scale = problem.dot(abs(gradient), abs(direction)) + 1e-8 * size
    found = _check(remainder, noise, scale)
    if found.passed:
        return found
    # On a kink the gradient is the mean of both sides, which only the odd part can confirm.
    odd = _check(lambda step: (remainder(step) - remainder(-step)) / 2, noise, scale)
    return odd if odd.passed else found


def _check(remainder: Callable[[float], float], noise: float, scale: float) -> GradientCheck:
    steps, remainders = [], []
    for step in 1e-2 / 4.0 ** np.arange(16):
        with suppress(IntegrationError):
            remainders.append(remainder(step))
            steps.append(step)
        if len(steps) >= 4 and max(map(abs, remainders[-2:])) <= noise:
            break
    if len(steps) < 4:
        raise IntegrationError("The solver fails right beside these inputs; test at others.")
    order = _order(np.array(steps), np.array(remainders), noise, scale)
    return GradientCheck(steps=np.array(steps), remainders=np.abs(remainders), order=order)


def _order(steps: Array, remainders: Array, noise: float, scale: float) -> float:
    """`scale` is the size of the first-order term, for a step of 1."""
    is_clear = abs(remainders) > noise
    errors, lengths = (remainders / steps)[is_clear], steps[is_clear]
    order = 0.0
    if len(errors) >= 2:
        order = 1 + float(np.log(abs(errors[-2] / errors[-1])) / np.log(lengths[-2] / lengths[-1]))
    # A false gradient leaves the same error at every short step, whereas noise is erratic.
    is_steady = len(errors) >= 3 and np.ptp(errors[-3:]) < abs(errors[-1])
    is_bounded = (np.maximum(abs(remainders), noise / 15) / steps).min() <= 1e-4 * scale
    return np.inf if order <= _LEAST_ORDER and is_bounded and not is_steady else order
