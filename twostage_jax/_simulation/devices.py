"""Run a function of one replicate side by side on many: a `chunk` of them on each device."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def side_by_side(function: Callable[..., Any], chunk: int, shared: Any, each: Any) -> Any:
    """`function(shared, one entry of each)`, for every entry on axis 0 of the arrays in `each`."""

    def on_device(shared: Any, each: Any) -> Any:
        if chunk > 1:
            return jax.vmap(function, (None, 0))(shared, each)
        found = function(shared, jax.tree.map(lambda array: lax.squeeze(array, [0]), each))
        return jax.tree.map(lambda array: array[None], found)

    if (sharding := over_devices()) is None:
        return on_device(shared, each)
    return jax.shard_map(
        on_device,
        mesh=sharding.mesh,
        in_specs=(PartitionSpec(), sharding.spec),
        out_specs=sharding.spec,
        check_vma=False,
    )(shared, each)


def over_devices() -> NamedSharding | None:
    """How axis 0 is spread over the devices, or None if there is one device."""
    if jax.local_device_count() == 1:
        return None
    mesh = Mesh(np.array(jax.local_devices()), ("devices",))
    return NamedSharding(mesh, PartitionSpec("devices"))


def abreast(chunk: int) -> int:
    """How many replicates run side by side."""
    return chunk * jax.local_device_count()


def shapes_abreast(chunk: int, shapes: Any) -> Any:
    """The shapes of one replicate's arrays, with an axis in front for all that run side by side."""
    count, sharding = abreast(chunk), over_devices()
    return jax.tree.map(
        lambda s: jax.ShapeDtypeStruct((count, *s.shape), s.dtype, sharding=sharding), shapes
    )
