"""The bridge as a JAX function, through host callbacks."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from numpy.typing import NDArray

from symlmm.errors import InputError
from symlmm.interop.bridge import Bridge, Final
from symlmm.types import Numbers, Variable

Arrays: TypeAlias = tuple[jax.Array, ...]

jax.tree_util.register_pytree_node(
    Final,
    lambda final: (final._arrays, (tuple(final), hasattr(final, "gauges"))),
    lambda kept, arrays: Final(kept[0], arrays, kept[1]),
)


def _copy(buffer: jax.Array) -> NDArray[np.floating]:
    """XLA reuses its buffers, and they refuse the copy that np.array asks for."""
    return np.asarray(buffer).copy()


def _on_host(
    function: Callable[..., Sequence[Numbers]], shapes: Sequence[tuple[int, ...]], *operands: Arrays
) -> Arrays:
    dtype = jnp.result_type(float)

    def call(*values: Arrays) -> tuple[NDArray[np.floating], ...]:
        results = function(*jax.tree_util.tree_map(_copy, values))
        return tuple(np.asarray(result, dtype) for result in results)

    def fill(context: object, buffers: Arrays, *values: Arrays) -> None:
        for buffer, result in zip(buffers, call(*values), strict=True):
            np.asarray(buffer)[...] = result

    types = tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
    # pure_callback has XLA's CPU threads copy its operands. If it runs on the last one that is
    # free, as it does on one core, it waits for itself.
    return jax.lax.platform_dependent(
        *operands,
        cpu=buffer_callback(fill, types, vmap_method="sequential"),
        default=partial(jax.pure_callback, call, types, vmap_method="sequential"),
    )


def wrap(bridge: Bridge) -> Callable[..., Final[jax.Array]]:
    @partial(jax.custom_vjp, nondiff_argnums=(0,))
    def solve(keys: tuple[Variable, ...], arrays: Arrays) -> Arrays:
        return _on_host(partial(bridge.forward, keys), bridge.output_shapes, arrays)

    def backward(keys: tuple[Variable, ...], arrays: Arrays, weights: Arrays) -> tuple[Arrays]:
        shapes = [array.shape for array in arrays]
        return (_on_host(partial(bridge.backward, keys), shapes, arrays, weights),)

    solve.defvjp(lambda keys, arrays: (solve(keys, arrays), arrays), backward)

    def function(inputs: Mapping[Variable | str, jax.typing.ArrayLike]) -> Final[jax.Array]:
        given, arrays = bridge.read(inputs), []
        for key, value in given.items():
            array = jnp.asarray(value)
            if jnp.iscomplexobj(array):
                raise InputError(f"The input {key} must be real, not complex.")
            arrays.append(jnp.broadcast_to(array.astype(float), bridge.shape(key, array.shape)))
        return Final(bridge.outputs, solve(tuple(given), tuple(arrays)), bool(bridge.gauges))

    return function
