"""Several descents, from points that are spread within the bounds."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from symlmm.arguments import BySymbol
from symlmm.errors import IntegrationError
from symlmm.optimize.outcome import Outcome
from symlmm.types import Array, Numbers

Found = TypeVar("Found")

_SPREAD = 100  # without a bound, a start lies within this factor of the guess


@dataclass(frozen=True, kw_only=True)
class Start:
    """One of several descents. One that blew up has an infinite `cost`."""

    guess: BySymbol[Numbers]
    values: BySymbol[Numbers]
    cost: float
    success: bool
    message: str


def spread(guess: Array, limits: Array, sizes: Sequence[int], count: int, seed: int) -> Array:
    """The guess, and then a Latin hypercube, in which each block of these `sizes` is one axis."""
    if count == 1:
        return guess[None]
    random, (lower, upper) = np.random.default_rng(seed), limits
    is_open = (lower > 0) & (lower <= 1e-100)  # which only keeps a logarithm defined
    lower = np.where(is_open, np.minimum(np.maximum(guess, lower), upper) / _SPREAD, lower)
    strata = [random.permutation(count - 1) + random.random(count - 1) for _ in sizes]
    shares = np.repeat(np.transpose(strata), sizes, axis=1) / (count - 1)
    near = np.where(guess == 0, [[-1], [1]], np.sort([guess / _SPREAD, guess * _SPREAD], axis=0))
    top = np.where(np.isfinite(upper), upper, near[1])
    low = np.where(
        np.isfinite(lower), lower, np.minimum(near[0], top - abs(top) * (top <= near[0]))
    )
    high = np.where(
        np.isfinite(upper), upper, np.maximum(near[1], low + (abs(low) + 1) * (low >= near[1]))
    )
    low = np.where((low == 0) & (guess > 0) & np.isinf(upper), near[0], low)
    with np.errstate(all="ignore"):
        points = np.where(low * high > 0, low * (high / low) ** shares, low + (high - low) * shares)
    return np.vstack([guess, points])


def best_of(
    describe: Callable[[Array], BySymbol[Numbers]],
    guesses: Iterable[Array],
    descend: Callable[[Array], tuple[Found, Outcome]],
) -> tuple[Found, list[Start]]:
    """The lowest cost that meets the constraints, where a proven minimum wins a near tie."""
    results: list[tuple[Found, Outcome]] = []
    starts, failures = [], []
    for guess in guesses:
        given = describe(guess)
        try:
            found, outcome = descend(guess)
        except IntegrationError as error:
            failures.append(error)
            starts.append(
                Start(guess=given, values=given, cost=np.inf, success=False, message=str(error))
            )
            continue
        except KeyboardInterrupt:  # between two searches, or before one has a point to return
            if not results:
                raise
            break
        success, message = outcome.verdict
        starts.append(
            Start(
                guess=given,
                values=describe(outcome.point),
                cost=outcome.cost,
                success=success,
                message=message,
            )
        )
        results.append((found, outcome))
        if outcome.by_user:
            break
    if not results:
        raise failures[0]

    def rank(result: tuple[Found, Outcome]) -> tuple[float, float]:
        outcome = result[1]
        doubt = not outcome.verdict[0]
        return outcome.violation * doubt, outcome.cost + 1e-6 * abs(outcome.cost) * doubt

    return min(results, key=rank)[0], starts
