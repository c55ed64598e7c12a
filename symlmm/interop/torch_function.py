"""The bridge as a PyTorch autograd function."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from symlmm.errors import InputError
from symlmm.interop.bridge import Bridge, Final


def _arrays(tensors: Sequence[Any]) -> list[Any]:
    return [tensor.detach().cpu().numpy() for tensor in tensors]


def _tensors(arrays: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(torch.tensor(array, dtype=torch.float64) for array in arrays)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, bridge: Bridge, keys: tuple[Any, ...], *tensors: Any) -> Any:
        context.bridge, context.keys = bridge, keys
        context.save_for_backward(*tensors)
        return _tensors(bridge.forward(keys, _arrays(tensors)))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *weights: Any) -> Any:
        inputs = _arrays(context.saved_tensors)
        gradients = context.bridge.backward(context.keys, inputs, _arrays(weights))
        return None, None, *_tensors(gradients)


def wrap(bridge: Bridge) -> Callable[..., Final]:
    def function(inputs: Any) -> Final:
        given, tensors = bridge.read(inputs), []
        for key, value in given.items():
            if isinstance(value, list | tuple) and any(map(torch.is_tensor, value)):
                raise InputError(f"The input {key} is a list of tensors; torch.stack them.")
            tensor = value if torch.is_tensor(value) else torch.tensor(np.array(value))
            if tensor.is_complex():
                raise InputError(f"The input {key} must be real, not complex.")
            tensors.append(tensor.to("cpu", torch.float64).expand(bridge.shape(key, tensor.shape)))
        results = _Solve.apply(bridge, tuple(given), *tensors)
        like = next(
            (v for v in given.values() if torch.is_tensor(v) and v.is_floating_point()), None
        )
        return Final(bridge.outputs, [r if like is None else r.to(like) for r in results])

    return function
