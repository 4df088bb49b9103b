"""Running one program on every device of a mesh, in one process or in several.

The mesh is the one that the caller has set with ``jax.set_mesh``, and by default all devices.
"""

import re
import zlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, get_abstract_mesh


def _mesh() -> Any:
    own = get_abstract_mesh()
    return Mesh(np.array(jax.devices()), ("diffmc",)) if own.empty else own


def usable_devices(inputs: Any) -> int:
    """All of the mesh's devices, or one where ``shard_map`` cannot be entered."""
    own = get_abstract_mesh()
    count = jax.device_count() if own.empty else own.size
    if count == 1 or own.manual_axes:  # the user has split the work already
        return 1
    # JAX 0.10 cannot differentiate a closure over an array that lies on several devices.
    if jax.__version_info__ < (0, 12) and hasattr(inputs, "_closure"):
        return count if all(jax.typeof(x).sharding.mesh.empty for x in inputs._closure()) else 1
    return count


def with_plain_types(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Explicit axes, as from ``jax.make_mesh``, put shardings in types, which lineax refuses."""
    explicit = get_abstract_mesh().explicit_axes
    return (
        jax.sharding.auto_axes(fn, axes=explicit, out_sharding=PartitionSpec()) if explicit else fn
    )


def on_devices(devices: int, fn: Callable[..., Any], *trees: Any, split: bool = False) -> Any:
    """``fn(*trees)`` on one device or on all. ``fn`` must not close over traced values.

    The devices must return the same result, or with ``split`` consecutive parts of its first axis.
    """
    if devices == 1:
        return fn(*trees)
    mesh, whole = _mesh(), PartitionSpec()
    # Other processes' parts could not be read, and on a user's mesh they could not be trimmed.
    apart = split and jax.process_count() == 1 and get_abstract_mesh().empty

    def share(*trees: Any) -> Any:
        result = fn(*trees)
        return lax.all_gather(result, _axes(), tiled=True) if split and not apart else result

    out = PartitionSpec(mesh.axis_names) if apart else whole
    # Unchecked, because users' loops do not mark their carries as varying across devices.
    return jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=out, check_vma=False)(*trees)


def _axes() -> tuple[Any, ...]:
    return get_abstract_mesh().axis_names


def this_device(devices: int) -> Array:
    return lax.axis_index(_axes()).astype(jnp.uint32) if devices > 1 else jnp.uint32(0)


def from_all_devices(devices: int, tree: Any) -> Any:
    """Every device's copy of the tree, along a new first axis."""
    return lax.all_gather(tree, _axes()) if devices > 1 else jax.tree.map(lambda x: x[None], tree)


def fingerprint(tree: Any, facts: Any, xp: Any = jnp) -> Any:
    """A word that stands for a tree's numbers, its form and some static facts, in any process."""
    leaves, structure = jax.tree.flatten(tree)
    form = zlib.crc32(re.sub("0x[0-9a-fA-F]+", "", str((structure, facts))).encode())
    words = xp.concatenate([xp.asarray(x).ravel().view(np.uint32) for x in leaves])
    weights = np.random.default_rng(0).integers(2**32, size=len(words), dtype=np.uint32) | 1
    return ((words ^ (words >> 16)) * weights).sum(dtype=np.uint32) ^ np.uint32(form)


def differs(devices: int, tree: Any, facts: Any) -> Array | bool:
    """Whether the processes differ in a tree or in static facts. JAX does not check."""
    if devices == 1 or jax.process_count() == 1:
        return False
    each = from_all_devices(devices, fingerprint(lax.stop_gradient(tree), facts))
    return (each != each[0]).any()


def replicated(x: Array) -> Array:
    """A copy on every device, which is where results and gradients come back."""
    if usable_devices(None) == 1 or jax.process_count() > 1 or not get_abstract_mesh().empty:
        return x
    return jax.device_put(x, NamedSharding(_mesh(), PartitionSpec()))


def shared_mesh() -> Mesh | None:
    """The mesh, if other processes have a part of it. For use on the host."""
    if jax.process_count() == 1:
        return None
    mesh = _mesh() if get_abstract_mesh().empty else jax.sharding.get_mesh()
    return mesh if mesh.is_multi_process else None


def from_all_processes(word: Any) -> np.ndarray:
    """On the host, each process's word. All that share the mesh must ask at the same point."""
    own = np.full(1, word, np.uint32)
    if (mesh := shared_mesh()) is None:
        return own
    spread, whole = (NamedSharding(mesh, PartitionSpec(x)) for x in (mesh.axis_names, None))
    each = jax.make_array_from_callback((mesh.size,), spread, lambda _: own)
    return np.asarray(jax.jit(jnp.copy, out_shardings=whole)(each).addressable_data(0))
