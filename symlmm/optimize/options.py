"""How long a descent goes on, and who is told of it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from symlmm import arguments
from symlmm.arguments import BySymbol
from symlmm.errors import InputError
from symlmm.native.team import Team
from symlmm.optimize.outcome import Callback, Iterate
from symlmm.optimize.verdict import Stop
from symlmm.types import Method, Numbers


@dataclass(kw_only=True)
class Options:
    """The arguments that both kinds of `optimize` share, checked."""

    method: Method
    iterations: int
    tolerance: float
    callback: Callback | None
    progress: bool | None

    def __post_init__(self) -> None:
        self.iterations = arguments.integer(self.iterations, "iterations", 0, 10**9)
        self.tolerance = arguments.positive(self.tolerance, "tolerance")
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be a function of one argument, not {self.callback!r}.")


class _Bar(Protocol):
    def set_postfix_str(self, s: str, refresh: bool) -> None: ...
    def update(self) -> bool | None: ...


class Journal:
    """A descent's costs, which go to the progress bar and the callback too."""

    def __init__(self, options: Options, bar: _Bar, team: Team) -> None:
        self.options, self._bar, self._team = options, bar, team
        self.costs: list[float] = []  # at the start, and after each iteration

    def limit(self) -> Stop | None:
        """If no iteration is left."""
        if len(self.costs) <= (most := self.options.iterations):
            return None
        return Stop(f"the limit of {most} iterations is reached.")

    def record(
        self, cost: float, describe: Callable[[], tuple[BySymbol[Numbers], float]]
    ) -> Stop | None:
        """One more iteration. `describe` gives its values and violation, if a callback asks."""
        self.costs.append(cost)
        self._bar.set_postfix_str(f"cost {cost:.6g}", refresh=False)
        self._bar.update()
        if not (callback := self.options.callback):
            return None
        values, violation = describe()
        with self._team.together():
            answer = callback(Iterate(values, len(self.costs) - 1, cost, violation))
        if self._team.sum(int(isinstance(answer, bool | np.bool_) and bool(answer))):
            return Stop("Stopped by the callback.", by_user=True)
        return None


@contextmanager
def journal_for(options: Options, team: Team | None = None) -> Iterator[Journal]:
    """Its bar is on the first rank, and by default only on a terminal."""
    from tqdm import tqdm

    team = team or Team()
    hidden = True if team.rank else None if options.progress is None else not options.progress
    total = None if options.method == "newton" else options.iterations
    with tqdm(
        total=total, desc=options.method, disable=hidden, leave=bool(options.progress)
    ) as bar:
        yield Journal(options, bar, team)
