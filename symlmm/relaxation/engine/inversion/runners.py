"""The kernels that one call needs, each within its share of the memory and of the threads."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from symlmm.errors import InputError
from symlmm.native.calls import Found, Item, shared_out
from symlmm.relaxation.engine.derivation.derived import KernelSpec
from symlmm.relaxation.engine.runner import Runner
from symlmm.relaxation.engine.sweeps import Sweeps

MOST_DIRECTIONS = 4  # they share the run's own work, and still fit the cache


class Runners:
    """`compiled` gives the runner for a spec within a share of the memory limit.

    No runner, and no array of a search, takes more than `share` of it, all threads together.
    """

    def __init__(
        self,
        compiled: Callable[[KernelSpec, float], Runner],
        spec: KernelSpec,
        threads: int,
        share: float,
    ) -> None:
        self._compiled, self._spec, self.share = compiled, spec, share
        self._plain_spec = replace(spec, running_cost=KernelSpec.running_cost, cost_data=())
        sweeps = compiled(spec, 1.0).sweeps
        self.run, self.team, self.room = sweeps.run, sweeps.team, share * sweeps.limit
        is_serial = sweeps.team.size == 1 and sweeps.layout(False).threads == 1
        self._threads = (
            threads if threads > 1 and is_serial and _is_roomy(sweeps, share / threads) else 1
        )

    @property
    def room_of_a_thread(self) -> float:
        return self.room / self._threads

    def within(self, share: float, threads: int) -> "Runners":
        return Runners(self._compiled, self._spec, threads, share)

    def map(self, function: Callable[[Item], Found], items: Sequence[Item]) -> list[Found]:
        return shared_out(function, items, self._threads)

    @cached_property
    def costed(self) -> Runner:
        """With the running cost."""
        return self._runner(self._spec)

    @cached_property
    def plain(self) -> Runner:
        return self._runner(self._plain_spec)

    def with_tangents(self, count: int) -> Runner:
        """For this many directions in all."""
        if count > 1:
            with suppress(InputError):
                return self._runner(replace(self._plain_spec, directions=MOST_DIRECTIONS))
        return self._runner(replace(self._plain_spec, directions=1))

    def _runner(self, spec: KernelSpec) -> Runner:
        return self._compiled(spec, self.share / self._threads)


def _is_roomy(sweeps: Sweeps, share: float) -> bool:
    """Whether a thread's share of the memory holds an adjoint sweep, and tangents."""
    try:
        sweeps.layout(True, share / (1 + MOST_DIRECTIONS))
    except InputError:
        return False
    return True
