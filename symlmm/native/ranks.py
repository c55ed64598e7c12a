"""A team of MPI ranks, which fail, stop and exit together."""

import atexit
import io
import pickle
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import count
from types import TracebackType
from typing import TYPE_CHECKING, cast

import numpy as np

from symlmm import errors
from symlmm.native.calls import interrupts_passed_to
from symlmm.native.team import Communicator, Message, Team
from symlmm.types import Array, Indices

if TYPE_CHECKING:
    from mpi4py import MPI

_HALO, _END = 0, 1  # the tags of messages between neighbours
_EXITED = -1  # in place of a solver's number


class _Channel:
    """A communicator of our own, so that our messages never meet the user's.

    MPI has only a few thousand. All ranks must free one together, which a garbage collector cannot
    arrange, so all solvers on the same ranks share one until the program ends.
    """

    def __init__(self, comm: "MPI.Comm") -> None:
        self.comm, self.solver_numbers, self.lock = comm.Dup(), count(), threading.RLock()
        self.exited: list[int] = []

    def announce(self, solver: int, length: int) -> tuple["MPI.Request", Indices]:
        """Begin a gathering. It does not block, since a rank that exits does so on all channels."""
        rows = np.full((self.comm.Get_size() + 1, 2), (solver, length), dtype=np.intp)
        return self.comm.Iallgather(rows[-1], rows[:-1]), rows[:-1]

    def gathered(self, solver: int, value: Message) -> list[Message]:
        message = pickle.dumps(value)
        with self.lock:
            if not self.exited:
                request, rows = self.announce(solver, len(message))
                request.Wait()
                solvers, lengths = rows.T.tolist()
                self.exited = [rank for rank, number in enumerate(solvers) if number == _EXITED]
            if self.exited:
                raise errors.SymlmmError(
                    f"Rank {self.exited[0]} has exited, and this call needs it. Every rank must "
                    "make the same calls."
                )
            if len(set(solvers)) > 1:
                raise errors.InputError(
                    "The ranks disagree on the solver. Every rank must make the same calls, in the "
                    "same order."
                )
            received = bytearray(sum(lengths))
            self.comm.Allgatherv(message, (received, lengths))
        stream = io.BytesIO(received)
        return [pickle.loads(stream.read(length)) for length in lengths]


_channels: list[_Channel] = []


def _channel_for(comm: "MPI.Comm") -> _Channel:
    from mpi4py import MPI

    for channel in _channels:
        if comm.Compare(channel.comm) == MPI.CONGRUENT:
            return channel
    _channels.append(channel := _Channel(comm))
    return channel


def _close_channels() -> None:
    """Join one last gathering. The others are exiting too, or learn from it that we have."""
    farewells = [channel.announce(_EXITED, 0) for channel in _channels if not channel.exited]
    for request, _ in farewells:
        while not request.Test():  # Wait would spin on a core that the others may still need
            time.sleep(1e-3)
    for channel in _channels:
        channel.exited = channel.exited or [channel.comm.Get_rank()]
        channel.comm.Free()
    _channels.clear()


class Ranks(Team):
    def __init__(self, comm: "MPI.Comm") -> None:
        from mpi4py import MPI

        _watch_for_the_end()
        self._channel = _channel_for(comm)
        self._comm, self._number = self._channel.comm, next(self._channel.solver_numbers)
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self.memory = min(self.gathered(self.memory))
        self.cpu_count = min(self.gathered(self.cpu_count))
        self._buffers, self._last_received = np.empty(0), MPI.Status()
        self._failures: list[BaseException] = []

    def gathered(self, value: Message) -> list[Message]:
        return self._channel.gathered(self._number, value)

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
        except (Exception, KeyboardInterrupt) as error:
            self.gathered((type(error).__name__, str(error)))
            raise
        for rank, report in enumerate(self.gathered(None)):
            if report:
                kind, message = report
                if kind == KeyboardInterrupt.__name__:
                    raise KeyboardInterrupt(f"On rank {rank}")
                if hasattr(errors, kind) and issubclass(getattr(errors, kind), errors.SymlmmError):
                    raise getattr(errors, kind)(f"On rank {rank}: {message}")
                raise errors.SymlmmError(f"On rank {rank}: {kind}: {message}")

    def sweep(self, call: Callable[[], int], periodic: bool) -> int:
        with self._channel.lock, interrupts_passed_to(self.fail):
            self._failures, self._last_received.tag = [], _HALO
            self.gathered(None)  # under the lock, so that all ranks sweep for the same solver
            with self.together():
                try:
                    status = call()
                finally:
                    self._end_exchanges(periodic)
                if self._failures:
                    raise self._failures[0]
        if self._failures:  # too late to tell the others
            raise self._failures[0]
        return status

    def fail(self, error: BaseException) -> None:
        self._failures.append(error)

    def _neighbours(self, periodic: bool) -> list[int]:
        from mpi4py import MPI

        return [
            rank % self.size if periodic or 0 <= rank < self.size else MPI.PROC_NULL
            for rank in (self.rank - 1, self.rank + 1)
        ]

    def _end_exchanges(self, periodic: bool) -> None:
        """Tell the neighbours, who then stop too, and drop their halos until they have."""
        from mpi4py import MPI

        neighbours = [rank for rank in self._neighbours(periodic) if rank != MPI.PROC_NULL]
        requests = [self._comm.Isend(b"", rank, _END) for rank in neighbours]
        status = self._last_received
        running = len(neighbours) - (status.tag == _END)
        while running:
            self._comm.Probe(status=status)
            self._comm.Recv(np.empty(status.count // 8), status.source, status.tag)
            running -= status.tag == _END
        MPI.Request.Waitall(requests)

    def exchange(self, fields: Array, halo: int, periodic: bool) -> bool:
        from mpi4py import MPI

        if self._failures:
            return False
        (below, above), status = self._neighbours(periodic), self._last_received
        size = 2 * fields[:, :halo].size
        if len(self._buffers) < size:  # kept, since fresh memory is slow to touch
            self._buffers = np.empty(size)
        sent, received = self._buffers[:size].reshape(2, *fields[:, :halo].shape)
        for inner, target, outer, source in (
            (fields[:, halo : 2 * halo], below, fields[:, -halo:], above),
            (fields[:, -2 * halo : -halo], above, fields[:, :halo], below),
        ):
            sent[...] = inner
            self._comm.Sendrecv(sent, target, _HALO, received, source, status=status)
            if status.tag == _END:
                return False
            if source != MPI.PROC_NULL:
                outer[...] = received
        return True


@cache
def _watch_for_the_end() -> None:
    """A rank that exits, or dies in the user's own code, would leave the others waiting."""
    from mpi4py import MPI

    atexit.register(_close_channels)
    # The user's own MPI.Finalize() comes sooner, and begins by deleting this attribute.
    MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=lambda *_: _close_channels()), True)
    report = sys.excepthook

    def report_and_abort(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        report(kind, error, trace)
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.5)  # the launcher drops what it has not yet passed on
        MPI.COMM_WORLD.Abort(1)

    sys.excepthook = report_and_abort


def team_of(comm: Communicator | None) -> Team:
    if comm is None:
        return Team()
    if not hasattr(comm, "Sendrecv"):
        raise errors.InputError(
            f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {comm!r}."
        )
    return Ranks(cast("MPI.Comm", comm)) if comm.Get_size() > 1 else Team()
