"""Calling a kernel so that Ctrl-C stops it, and lending it memory."""

import ctypes
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import FrameType
from typing import Generic, TypeVar

import numpy as np

from symlmm.errors import SymlmmError
from symlmm.native import machine
from symlmm.native.handles import Stoppable
from symlmm.types import Array

Item = TypeVar("Item")
Found = TypeVar("Found")

_worker = threading.local()


class Pool(Generic[Item]):
    """Workspaces kept between calls, since fresh memory is slow to touch. One user at a time."""

    def __init__(self) -> None:
        self._idle: list[Item] = []

    def take(self) -> Item | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    def give_back(self, item: Item, error: type[BaseException] | None) -> None:
        # After a second Ctrl-C, C may still be writing to it.
        if error is None or issubclass(error, SymlmmError):
            self._idle.append(item)


def call_interruptibly(call: Callable[[], int], problem: Stoppable) -> int:
    """Run a long call in a thread of its own, and stop the problem if we are interrupted.

    Python handles signals only between bytecodes, so the waiting has to be done here. Every
    OpenMP region starts from such a thread. Its team ends with it, so that a later fork() inherits
    no team whose threads are gone, which would hang the child.
    """
    outcome: list[int | BaseException] = []
    done = threading.Event()  # an interrupted join() can take a running thread for ended

    def work() -> None:
        try:
            outcome.append(call())
        except BaseException as error:
            outcome.append(error)
        finally:
            done.set()

    thread = threading.Thread(target=work)
    try:
        thread.start()
        called_off = getattr(_worker, "called_off", None)
        while not done.wait(called_off and 0.05):
            if called_off and called_off.is_set():
                raise KeyboardInterrupt
    finally:
        problem.stop = not done.is_set()
        if thread.ident is not None:
            done.wait()
            thread.join()
            problem.stop = 0
    if isinstance(outcome[0], BaseException):
        raise outcome[0]
    return outcome[0]


def shared_out(
    function: Callable[[Item], Found], items: Sequence[Item], threads: int
) -> list[Found]:
    """The results in their order. An error, or Ctrl-C, also stops the kernels' calls under way."""
    if min(threads, len(items)) < 2:
        return [function(item) for item in items]
    called_off = threading.Event()
    with ThreadPoolExecutor(
        threads, initializer=setattr, initargs=(_worker, "called_off", called_off)
    ) as pool:
        try:
            return list(pool.map(function, items))
        finally:
            called_off.set()


@contextmanager
def interrupts_passed_to(receiver: Callable[[BaseException], None]) -> Iterator[None]:
    """For where Ctrl-C must not be raised: between MPI's messages, or within Uno's callbacks."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def pass_on(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            receiver(error)

    signal.signal(signal.SIGINT, pass_on)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGINT) is pass_on:
            signal.signal(signal.SIGINT, handler)


_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


class KeptHandler:
    """Around a library that replaces the C handler of Ctrl-C, and restores it when it is done.

    `reclaim` puts ours back at once, from any thread. Until then no other block begins, since it
    would take the library's handler for the one to restore.
    """

    _turn = threading.Lock()

    def __enter__(self) -> None:
        self._turn.acquire()
        self._is_lent, self._handler = True, _get_handler(signal.SIGINT)

    def reclaim(self) -> None:
        if self._is_lent:
            self._is_lent = False
            _set_handler(signal.SIGINT, self._handler)
            self._turn.release()

    def __exit__(self, *error: object) -> None:
        self.reclaim()
        with self._turn:  # again, with the flags under which it interrupts a wait
            _set_handler(signal.SIGINT, self._handler)


def allocate(count: int, is_zeroed: bool = True) -> Array:
    """Memory for `count` doubles."""
    try:
        return np.zeros(count) if is_zeroed else np.empty(count)
    except MemoryError:
        size = machine.readable_size(8 * count)
        raise SymlmmError(f"The system refused {size} of memory; make the job smaller.") from None
