"""The processes that share a grid. A single process is a team of one, and needs no MPI."""

import operator
import os
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from functools import reduce
from typing import Protocol, TypeVar

from symlmm.native import machine
from symlmm.types import Array

_ALONE = nullcontext()

Message = TypeVar("Message")
Summand = TypeVar("Summand", int, float, Array)


class Communicator(Protocol):
    """mpi4py's `Comm`, for those who do not have it installed."""

    def Get_rank(self) -> int: ...
    def Get_size(self) -> int: ...
    def Dup(self) -> "Communicator": ...
    def Sendrecv(self, sendbuf: Array, dest: int, *, recvbuf: Array, source: int) -> None: ...


class Team:
    rank, size = 0, 1
    memory, cpu_count = machine.memory(), os.cpu_count() or 1  # of the smallest machine

    def slab(self, rows: int) -> tuple[int, int]:
        """The first of this process's rows, and their number. The first ranks take the odd ones."""
        share, odd = divmod(rows, self.size)
        return self.rank * share + min(self.rank, odd), share + (self.rank < odd)

    def gathered(self, value: Message) -> list[Message]:
        """Every process's value."""
        return [value]

    def sum(self, value: Summand) -> Summand:
        """The sum over all processes, with the same bits on each."""
        return reduce(operator.add, self.gathered(value))

    def require_same(self, **values: Hashable | list[float]) -> None:
        """Processes that differ in these would wait for ever, or compute nonsense."""

    def together(self) -> AbstractContextManager[None]:
        """A stretch without communication, in which an error on one process is raised on all."""
        return _ALONE

    def sweep(self, call: Callable[[], int], periodic: bool) -> int:
        """Make a call of C that exchanges halos. An error on one process is raised on all."""
        return call()

    def exchange(self, fields: Array, halo: int, periodic: bool) -> bool:
        """Fill the outer `halo` rows of fields[:, row] from the neighbouring processes.

        Returns whether the sweep is to go on.
        """
        return True

    def fail(self, error: BaseException) -> None:
        """Have the sweep end with this error, which cannot be raised through C."""
