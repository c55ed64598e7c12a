"""Solvers as differentiable functions of JAX arrays and PyTorch tensors."""

import importlib
from collections.abc import Callable
from typing import Any

from symlmm.errors import SymlmmError
from symlmm.interop.bridge import Bridge, Final

__all__ = ["to_jax", "to_torch"]


def _wrapped(solver: Any, package: str) -> Callable[..., Final]:
    bridge = Bridge(solver)
    try:
        importlib.import_module(package)
    except ImportError as error:
        raise SymlmmError(f"to_{package} needs {package}: pip install {package}") from error
    return importlib.import_module(f"symlmm.interop.{package}_function").wrap(bridge)


def to_jax(solver: Any) -> Callable[..., Final]:
    """A function from a dict of inputs to the final state, whose reverse mode is the adjoint sweep.

    The result is indexed by symbol, and for an ODE has `.cost`. JAX cannot sort symbols, so a dict
    that passes through jit or grad itself should be keyed by their names. There is no forward mode
    and no second derivative.
    """
    return _wrapped(solver, "jax")


def to_torch(solver: Any) -> Callable[..., Final]:
    """As `to_jax`, for tensors. The sweeps run on the CPU in float64, whatever the inputs are."""
    return _wrapped(solver, "torch")
