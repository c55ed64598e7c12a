"""Solvers as differentiable functions of JAX arrays and PyTorch tensors."""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from symlmm.arguments import Item
from symlmm.errors import SymlmmError
from symlmm.interop.bridge import Bridge, Final, Solver

if TYPE_CHECKING:
    import jax
    import torch

__all__ = ["to_jax", "to_torch"]


def _wrapped(bridge: Bridge, package: str) -> Callable[..., Final[Item]]:
    try:
        importlib.import_module(package)
    except ImportError as error:
        raise SymlmmError(f"to_{package} needs {package}: pip install {package}") from error
    return importlib.import_module(f"symlmm.interop.{package}_function").wrap(bridge)


def to_jax(
    solver: Solver, *, gauges: ArrayLike | None = None, gauge_times: ArrayLike | None = None
) -> Callable[..., Final["jax.Array"]]:
    """A function from a dict of inputs to the final state, whose reverse mode is the adjoint sweep.

    The result is indexed by symbol, and for an ODE has `.cost`. `gauges` and `gauge_times`, as in
    `simulate`, give it `.gauges`. JAX cannot sort symbols, so a dict
    that passes through jit or grad itself should be keyed by their names. There is no forward mode
    and no second derivative.
    """
    return _wrapped(Bridge(solver, gauges, gauge_times), "jax")


def to_torch(
    solver: Solver, *, gauges: ArrayLike | None = None, gauge_times: ArrayLike | None = None
) -> Callable[..., Final["torch.Tensor"]]:
    """As `to_jax`, for tensors. The sweeps run on the CPU in float64, whatever the inputs are."""
    return _wrapped(Bridge(solver, gauges, gauge_times), "torch")
