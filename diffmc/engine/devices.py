"""Running one program on every device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from diffmc.core.captured import captured_arrays

_AXIS = "diffmc"


def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (_AXIS,))


def usable_devices(inputs: Any) -> int:
    """All devices, or one where ``shard_map`` cannot be entered."""
    if jax.sharding.get_abstract_mesh().manual_axes:  # the user has split the work already
        return 1
    # JAX 0.10 cannot differentiate a closure over an array that lies on several devices.
    if jax.__version_info__ < (0, 12) and any(
        not jax.typeof(x).sharding.mesh.empty for x in captured_arrays(inputs)
    ):
        return 1
    return len(jax.devices())


def on_devices(devices: int, fn: Callable[..., Any], *trees: Any, split: bool = False) -> Any:
    """``fn(*trees)`` on one device or on all. ``fn`` must not close over traced values.

    The devices must return the same result, or with ``split`` consecutive parts of its first axis.
    """
    if devices == 1:
        return fn(*trees)
    # Unchecked, because users' loops do not mark their carries as varying across devices.
    return jax.shard_map(
        fn,
        mesh=_mesh(),
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec(_AXIS) if split else PartitionSpec(),
        check_vma=False,
    )(*trees)


def this_device(devices: int) -> Array:
    return lax.axis_index(_AXIS).astype(jnp.uint32) if devices > 1 else jnp.uint32(0)


def from_all_devices(devices: int, tree: Any) -> Any:
    """Every device's copy of the tree, along a new first axis."""
    return lax.all_gather(tree, _AXIS) if devices > 1 else jax.tree.map(lambda x: x[None], tree)


def replicated(x: Array) -> Array:
    """A copy on every device, which is where results and gradients come back."""
    if usable_devices(None) == 1:
        return x
    return jax.device_put(x, NamedSharding(_mesh(), PartitionSpec()))
