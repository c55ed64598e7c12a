"""What Python holds of C: cffi's objects, as far as symlmm uses them."""

from collections.abc import Callable, Mapping, Sequence
from types import TracebackType
from typing import Protocol

import numpy as np
from numpy.typing import NDArray


class Pointer(Protocol):
    """To memory or to a function. It keeps alive what cffi made it from."""

    def __add__(self, offset: int) -> "Pointer": ...


class CType(Protocol):
    """A parsed type, which spares `from_buffer` the look-up of its name."""


class FFI(Protocol):
    NULL: Pointer

    def new(
        self, kind: str, values: Mapping[str, object] | Sequence[object] = ..., /
    ) -> Pointer: ...
    def typeof(self, kind: str, /) -> CType: ...
    def from_buffer(self, kind: str | CType, array: NDArray[np.generic], /) -> Pointer: ...
    def buffer(self, pointer: Pointer, size: int, /) -> memoryview: ...
    def callback(
        self,
        kind: str,
        function: Callable[..., int],
        /,
        error: int,
        onerror: Callable[[type[BaseException], BaseException, TracebackType | None], None],
    ) -> Pointer: ...


class Stoppable(Protocol):
    """A kernel's problem. Setting `stop` from another thread ends a call early."""

    stop: int
