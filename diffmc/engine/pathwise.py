"""Each path's own derivatives, by the adjoint (Giles and Glasserman, 2006) or the forward method.

A kernel's inputs are computed once from the parameters, so the chain rule has two links: the
path's, which runs on a chunk, and the inputs' own, which is linearised once outside the loop.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from diffmc.core.arrays import with_paths
from diffmc.engine.chunks import Sample
from diffmc.engine.integrand import Integrand, Kernel
from diffmc.engine.rounding import priced

_ARRAYS = ("inputs", "certain", "flags", "risk_flags", "known")
_FEW_PARAMETERS = 64
_AT_ONCE = 8  # tangents or cotangents that share a pass


def differentiated(integrand: Any, terms: bool) -> tuple[Any, ...]:
    """The model, and perhaps the product, of a priced contract with or without controls."""
    base = getattr(integrand, "base", integrand)
    return (base.model, base.product) if terms else (base.model,)


class Linearised(NamedTuple):
    """A kernel, and the derivative of its ``moving`` inputs in a vector of parameters."""

    kernel: Kernel
    parameters: Array
    moving: int  # how many of the kernel's inputs: the coefficients, or the terms too
    push: Callable[[Array], Any]
    known: Array  # the derivatives of the kernel's known part, shaped (outputs, parameters)

    @staticmethod
    def of(integrand: Integrand, terms: bool) -> "Linearised":
        where = functools.partial(differentiated, terms=terms)
        parameters, unravel = ravel_pytree(where(integrand))
        moving, static = 1 + terms, []

        def inputs(parameters: Array) -> Any:
            kernel = eqx.tree_at(where, integrand, unravel(parameters))._kernel()
            # Its functions leave the trace on purpose. One that has closed over a parameter then
            # fails loudly, where it would otherwise lose that part of the derivative in silence.
            static.append(kernel)
            arrays = {name: getattr(kernel, name) for name in _ARRAYS}
            return (kernel.inputs[:moving], jnp.asarray(kernel.known)), arrays

        _, push, arrays = jax.linearize(inputs, parameters, has_aux=True)
        kernel, known = static[0]._replace(**arrays), jnp.zeros(())
        if not isinstance(static[0].known, float):
            known = jax.vmap(lambda v: push(v)[1], out_axes=-1)(jnp.eye(len(parameters)))
        return Linearised(kernel, parameters, moving, lambda v: push(v)[0], known)

    def evaluate(self, moving: Any, z: Array) -> tuple[Array, dict[str, Array]]:
        kernel = self.kernel
        coefficients, terms = moving + with_paths(kernel.inputs[self.moving :])
        observed = kernel.observe(coefficients, z)
        values = kernel.pay(terms, observed, z.shape[-1])
        return values, priced(kernel, terms, observed, values)


def _each(fn: Callable[[Any], Array], directions: Any, count: int) -> Array:
    if count == 1:
        return fn(jax.tree.map(lambda x: x[0], directions))[None]
    return lax.map(fn, directions, batch_size=_AT_ONCE if count <= _AT_ONCE else None)


def _pullback(problem: Linearised) -> Callable[[Any], Array]:
    """From each path's gradient in the inputs to its gradient in the parameters."""
    count = len(problem.parameters)
    if count > _FEW_PARAMETERS:
        transposed = jax.vmap(jax.linear_transpose(problem.push, problem.parameters), -1, -1)
        return lambda gradient: transposed(gradient)[0]
    # A matrix product leaves the paths last, where vmap would transpose every input.
    jacobians = jax.tree.leaves(jax.vmap(problem.push)(jnp.eye(count)))

    def pull(gradient: Any) -> Array:
        pairs = zip(jacobians, jax.tree.leaves(gradient), strict=True)
        products = (jnp.tensordot(j, g, g.ndim - 1, precision="highest") for j, g in pairs)
        return functools.reduce(jnp.add, products)

    return pull


def adjoint(problem: Linearised) -> Sample:
    """One backward pass for each output, whatever the number of parameters."""
    kernel = problem.kernel
    pull = _pullback(problem)

    def sample(z: Array) -> dict[str, Array]:
        # With a copy of the inputs for each path, the gradient comes out path by path.
        copies = with_paths(kernel.inputs[: problem.moving], z.shape[-1])
        values, back, quantities = jax.vjp(lambda x: problem.evaluate(x, z), copies, has_aux=True)

        def gradient(output: Array) -> Array:
            return pull(*back(jnp.broadcast_to(output[:, None], values.shape)))

        return quantities | {"risk": _each(gradient, jnp.eye(kernel.outputs), kernel.outputs)}

    return sample


def forward(problem: Linearised) -> Sample:
    """One forward pass for each parameter, whatever the number of outputs."""
    count = len(problem.parameters)
    inputs = with_paths(problem.kernel.inputs[: problem.moving])
    directions = with_paths(jax.vmap(problem.push)(jnp.eye(count)))

    def sample(z: Array) -> dict[str, Array]:
        _, push, quantities = jax.linearize(lambda x: problem.evaluate(x, z), inputs, has_aux=True)
        return quantities | {"risk": _each(push, directions, count).swapaxes(0, 1)}

    return sample
