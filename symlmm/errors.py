"""Everything that symlmm raises or warns."""

import inspect
import warnings
from collections.abc import Callable
from functools import cache


class SymlmmError(Exception):
    """The root of every error that symlmm raises."""


class InputError(SymlmmError, ValueError):
    """An argument cannot be used; the message names it and says what would work."""


class UnknownKeyError(InputError, KeyError):
    """A result was indexed by something that it does not hold."""

    __str__ = InputError.__str__  # KeyError would print the message in quotes


class CompilerError(SymlmmError):
    """There is no C compiler, or it failed."""


class IntegrationError(SymlmmError):
    """A sweep blew up, or could not solve one of its steps."""


class LateMessage:
    """An error's text, written only when someone reads it. It pickles as that text."""

    def __init__(self, write: Callable[[], str]) -> None:
        self._write = cache(write)

    def __str__(self) -> str:
        return self._write()

    def __repr__(self) -> str:
        return repr(str(self))

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)


class SymlmmWarning(UserWarning):
    """The root of every warning: the result that follows may not be what was meant."""


def warn(message: str) -> None:
    """Warn at the line of the user's code that called into symlmm."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("symlmm."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SymlmmWarning, stacklevel=level)
