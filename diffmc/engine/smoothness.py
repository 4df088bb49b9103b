"""A warning when JAX differentiates a price further than its payoff allows.

The result would be plausible and wrong: a digital would get no delta, and a call no gamma.
"""

import functools
from typing import Any, TypeVar

import equinox as eqx
import jax

from diffmc.core.doubts import EXPLANATIONS, Doubt, warn
from diffmc.engine.integrand import Integrand

Watched = TypeVar("Watched", bound=Integrand)

_MISSED_KINK = (
    "the payoff has a kink, and pathwise second derivatives miss it; take differences of first "
    "derivatives"
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _watch(order: int, message: str, tree: Any) -> Any:
    return tree


def _watch_jvp(order: int, message: str, primals: Any, tangents: Any) -> tuple[Any, Any]:
    if order <= 1:
        warn(message)
        return primals[0], tangents[0]
    return _watch(order - 1, message, primals[0]), tangents[0]


_watch.defjvp(_watch_jvp, symbolic_zeros=True)


def watched(integrand: Watched, taken: int = 0) -> Watched:
    """The same integrand. ``taken`` counts the derivatives that the caller takes itself."""
    traced, rest = eqx.partition(integrand, lambda leaf: isinstance(leaf, jax.core.Tracer))
    smooth = integrand._continuous_derivatives() if jax.tree.leaves(traced) else None
    if smooth is None:
        return integrand
    message = _MISSED_KINK if smooth >= 0 else EXPLANATIONS[Doubt.MISSED_JUMP]
    return eqx.combine(_watch(smooth + 2 - taken, message, traced), rest)
