"""Linear maps with transposes of their own. Unlike a ``custom_vjp``, they keep forward mode."""

from typing import Any, NamedTuple, Protocol

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from diffmc.core.arrays import broadcasting


class Linear(Protocol):
    """A linear map with a transpose of its own. It must not close over a traced value."""

    def forwards(self, known: Any, moves: Any) -> Any: ...

    def backwards(self, known: Any, moves: Any, pulls: Any) -> Any:
        """A cotangent for each of the ``moves``, which give only shapes. A pull of zero is None."""


class _Flat(NamedTuple):
    """A ``Linear`` on the leaves of ``(known, moves)``, which gives those of its results."""

    linear: Linear
    operands: Any
    results: Any
    types: Any

    @broadcasting
    def forwards(self, *operands: Array) -> list[Array]:
        return jax.tree.leaves(self.linear.forwards(*self.operands.unflatten(operands)))

    @broadcasting
    def backwards(self, pulls: list[Any], *operands: Any) -> list[Any]:
        known, moves = self.operands.unflatten([_shape_if_linear(x) for x in operands])
        pulls = self.results.unflatten([None if type(x) is ad.Zero else x for x in pulls])
        found = jax.tree.leaves(self.linear.backwards(known, moves, pulls))
        each = zip([None] * len(jax.tree.leaves(known)) + found, operands, strict=True)
        return [d if ad.is_undefined_primal(x) else None for d, x in each]


def applied_to(linear: Linear, known: Any, moves: Any, like: Any) -> Any:
    """``linear.forwards(known, moves)``, whose results have the shapes of ``like``."""
    (operands, structure), (leaves, results) = map(jax.tree.flatten, ((known, moves), like))
    flat = _Flat(linear, structure, results, tuple(map(jax.typeof, leaves)))
    return jax.tree.unflatten(results, _linear_p.bind(*operands, flat=flat))


def _shape_if_linear(x: Any) -> Any:
    return jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) if ad.is_undefined_primal(x) else x


_linear_p = Primitive("diffmc_linear_steps")
_linear_p.multiple_results = True
_linear_p.def_impl(lambda *x, flat: flat.forwards(*x))
_linear_p.def_abstract_eval(lambda *_, flat: list(flat.types))
mlir.register_lowering(_linear_p, mlir.lower_fun(_linear_p.impl, multiple_results=True))
ad.primitive_transposes[_linear_p] = lambda pulls, *x, flat: flat.backwards(pulls, *x)
batching.primitive_batchers[_linear_p] = lambda x, axes, flat: (
    jax.vmap(flat.forwards, tuple(axes))(*x),
    [0] * len(flat.types),
)
