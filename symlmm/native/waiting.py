"""While a long build goes on: a line on the terminal, and a rest for the garbage collector."""

import gc
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_PATIENCE = 4.0  # seconds


@contextmanager
def deriving() -> Iterator[None]:
    """SymPy makes many objects and few cycles, so collecting them would only take time."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        with announced("deriving"):
            yield
    finally:
        if was_collecting:
            gc.enable()


@contextmanager
def announced(what: str) -> Iterator[None]:
    if not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    done, began = threading.Event(), time.monotonic()

    def count() -> None:
        line, wait = "", _PATIENCE
        while not done.wait(wait):
            line, wait = f"symlmm is {what}: {time.monotonic() - began:.0f} s", 1.0
            print(f"\r{line}", end="", file=sys.stderr, flush=True)
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)

    (thread := threading.Thread(target=count, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()
