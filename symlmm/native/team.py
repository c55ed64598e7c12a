"""The processes that share a grid. A single process is a team of one, and needs no MPI."""

import operator
import os
import sys
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, reduce
from types import TracebackType
from typing import Protocol, TypeVar

import numpy as np

from symlmm import errors
from symlmm.native import machine
from symlmm.types import Array

_ALONE = nullcontext()

Message = TypeVar("Message")
Summand = TypeVar("Summand", int, float, Array)


class Communicator(Protocol):
    """What symlmm uses of mpi4py's `Comm`."""

    def Get_rank(self) -> int: ...
    def Get_size(self) -> int: ...
    def Dup(self) -> "Communicator": ...
    def allgather(self, sendobj: Message) -> list[Message]: ...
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

    def exchange(self, fields: Array, halo: int, periodic: bool) -> None:
        """Fill the outer `halo` rows of fields[:, row] from the neighbouring processes."""


class Ranks(Team):
    def __init__(self, comm: Communicator) -> None:
        self._comm = comm.Dup()  # so that our messages never meet the user's
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self.memory = min(self.gathered(self.memory))
        self.cpu_count = min(self.gathered(self.cpu_count))
        self._buffers = np.empty(0)
        _abort_on_uncaught_errors()

    def gathered(self, value: Message) -> list[Message]:
        return list(self._comm.allgather(value))

    def require_same(self, **values: Hashable | list[float]) -> None:
        first, *rest = self.gathered(values)
        for rank, other in enumerate(rest, start=1):
            for name in (name for name in first if other.get(name) != first[name]):
                raise errors.InputError(
                    f"The ranks disagree on the {name}: rank 0 has {first[name]} and rank {rank} "
                    f"{other.get(name)}. Only the fields may differ between ranks."
                )

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.gathered((type(error).__name__, str(error)))
            raise
        for rank, report in enumerate(self.gathered(None)):
            if report:
                kind, message = report
                if hasattr(errors, kind) and issubclass(getattr(errors, kind), errors.SymlmmError):
                    raise getattr(errors, kind)(f"On rank {rank}: {message}")
                raise errors.SymlmmError(f"On rank {rank}: {kind}: {message}")

    def exchange(self, fields: Array, halo: int, periodic: bool) -> None:
        from mpi4py import MPI

        below, above = (
            rank % self.size if periodic or 0 <= rank < self.size else MPI.PROC_NULL
            for rank in (self.rank - 1, self.rank + 1)
        )
        size = 2 * fields[:, :halo].size
        if len(self._buffers) < size:  # kept, since fresh memory is slow to touch
            self._buffers = np.empty(size)
        sent, received = self._buffers[:size].reshape(2, *fields[:, :halo].shape)
        for inner, target, outer, source in (
            (fields[:, halo : 2 * halo], below, fields[:, -halo:], above),
            (fields[:, -2 * halo : -halo], above, fields[:, :halo], below),
        ):
            sent[...] = inner
            self._comm.Sendrecv(sent, target, recvbuf=received, source=source)
            if source != MPI.PROC_NULL:
                outer[...] = received


@cache
def _abort_on_uncaught_errors() -> None:
    """A rank that dies in the user's own code would leave the others waiting for ever."""
    from mpi4py import MPI

    report = sys.excepthook

    def report_and_abort(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        report(kind, error, trace)
        sys.stdout.flush()
        sys.stderr.flush()
        MPI.COMM_WORLD.Abort(1)

    sys.excepthook = report_and_abort


def team_of(comm: Communicator | None) -> Team:
    if comm is None:
        return Team()
    if not hasattr(comm, "Sendrecv"):
        raise errors.InputError(
            f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {comm!r}."
        )
    return Ranks(comm) if comm.Get_size() > 1 else Team()
