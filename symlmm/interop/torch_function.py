"""The bridge as a PyTorch autograd function."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Protocol, TypeAlias

import numpy as np
import torch

from symlmm.errors import InputError
from symlmm.interop.bridge import Bridge, Final
from symlmm.types import Array, Numbers, Variable

Tensors: TypeAlias = tuple[torch.Tensor, ...]


class _Context(Protocol):
    """What PyTorch carries from the forward pass to the backward one."""

    bridge: Bridge
    keys: tuple[Variable, ...]
    saved_tensors: Tensors

    def save_for_backward(self, *tensors: torch.Tensor) -> None: ...


def _arrays(tensors: Tensors) -> list[Array]:
    return [tensor.detach().cpu().numpy() for tensor in tensors]


def _tensors(arrays: Sequence[Numbers]) -> Tensors:
    return tuple(torch.tensor(array, dtype=torch.float64) for array in arrays)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        context: _Context, bridge: Bridge, keys: tuple[Variable, ...], *tensors: torch.Tensor
    ) -> Tensors:
        context.bridge, context.keys = bridge, keys
        context.save_for_backward(*tensors)
        return _tensors(bridge.forward(keys, _arrays(tensors)))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: _Context, *weights: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        inputs = _arrays(context.saved_tensors)
        gradients = context.bridge.backward(context.keys, inputs, _arrays(weights))
        return None, None, *_tensors(gradients)


def wrap(bridge: Bridge) -> Callable[..., Final[torch.Tensor]]:
    def function(inputs: Mapping[Variable | str, torch.Tensor]) -> Final[torch.Tensor]:
        given, tensors = bridge.read(inputs), []
        for key, value in given.items():
            if isinstance(value, list | tuple) and any(map(torch.is_tensor, value)):
                raise InputError(f"The input {key} is a list of tensors; torch.stack them.")
            tensor: torch.Tensor = (
                value if isinstance(value, torch.Tensor) else torch.tensor(np.array(value))
            )
            if tensor.is_complex():
                raise InputError(f"The input {key} must be real, not complex.")
            tensors.append(tensor.to("cpu", torch.float64).expand(bridge.shape(key, tensor.shape)))
        results = _Solve.apply(bridge, tuple(given), *tensors)
        floats = [
            v for v in given.values() if isinstance(v, torch.Tensor) and v.is_floating_point()
        ]
        if floats:
            dtype = reduce(torch.promote_types, (tensor.dtype for tensor in floats))
            # As in PyTorch, a number on the CPU may go with tensors elsewhere.
            device = next((t.device for t in floats if t.device.type != "cpu"), "cpu")
            results = [result.to(device, dtype) for result in results]
        return Final(bridge.outputs, results, bool(bridge.gauges))

    return function
