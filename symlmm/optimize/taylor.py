"""The Taylor test: with the true gradient, J(x + s d) − J(x) − s ∇J·d falls as s²."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from symlmm import arguments
from symlmm.errors import IntegrationError
from symlmm.optimize.problem import Problem
from symlmm.types import Array


@dataclass(frozen=True)
class GradientCheck:
    """The outcome of a Taylor test; it is true if the test `passed`.

    steps       the lengths tried, relative to the inputs
    remainders  |J(x + s d) − J(x) − s ∇J·d| at each
    order       their slope just above round-off: 2 for a true gradient and 1 for a false one;
                infinite if they are all round-off, as for a linear cost
    """

    steps: Array
    remainders: Array
    order: float

    @property
    def passed(self) -> bool:
        return self.order > 1.7

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        rows = (f"{s:9.1e}  {r:9.2e}" for s, r in zip(self.steps, self.remainders, strict=True))
        verdict = "passed" if self.passed else "FAILED"
        return "\n".join(["     step  remainder", *rows, f"order {self.order:.2f}: {verdict}"])


def taylor_test(problem: Problem, seed: int) -> GradientCheck:
    point = problem.start
    cost, gradient = problem.evaluate(point)
    random = np.random.default_rng(arguments.integer(seed, "seed", 0, 2**63))
    # Each input moves in proportion to its size. Entries are drawn from the end, where the
    # parameters are, so that ranks with fields of different lengths agree on those.
    sizes = [
        np.full(np.size(part), np.max(np.abs(part)) or 1.0)
        for part in problem.describe(point).values()
    ]
    direction = random.uniform(-0.5, 1, point.size)[::-1] * np.concatenate(sizes)
    slope = problem.dot(gradient, direction)

    def remainder(step: float) -> float:
        return abs(problem.evaluate(point + step * direction)[0] - cost - step * slope)

    size = abs(cost) + problem.dot(abs(gradient), abs(point))
    noise = 15 * max(1e-15 * size, *map(remainder, (1e-15, 3e-15, -1e-14)))
    steps, remainders = [], []
    for step in 1e-2 / 4.0 ** np.arange(16):
        with suppress(IntegrationError):
            remainders.append(remainder(step))
            steps.append(step)
        if len(steps) >= 4 and max(remainders[-2:]) <= noise:
            break
    if len(steps) < 4:
        raise IntegrationError("The solver fails right beside these inputs; test at others.")
    clear = [(s, r) for s, r in zip(steps, remainders, strict=True) if r > noise][-2:]
    order = np.inf
    if len(clear) == 2:
        step_ratio, remainder_ratio = np.divide(clear[0], clear[1])
        order = np.log(remainder_ratio) / np.log(step_ratio)
    return GradientCheck(steps=np.array(steps), remainders=np.array(remainders), order=float(order))
