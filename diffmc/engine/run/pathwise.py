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
from jaxtyping import Float

from diffmc.core.arrays import with_paths
from diffmc.core.functions import with_closures_hidden
from diffmc.core.internals import control, equations
from diffmc.engine.kernel import Estimator, Integrand, Kernel
from diffmc.engine.run.chunks import Sample
from diffmc.engine.run.rounding import priced
from diffmc.sampling.problem import joined

_ARRAYS = "inputs", "certain", "flags", "known", "facts"
_FEW_PARAMETERS = 64
_LARGEST_JACOBIAN = 2**25
_AT_ONCE = 8  # tangents or cotangents that share a pass


def differentiated(integrand: Any, terms: bool) -> tuple[Any, ...]:
    """The model, and perhaps the product, of a priced contract with or without controls."""
    root = integrand._root
    return (root.model, root.product) if terms else (root.model,)


class Parametrised:
    """An integrand's kernel as a function of a vector of its parameters.

    Attributes:
        moving: How many of the kernel's inputs they reach: the coefficients, or the terms too.
    """

    def __init__(self, integrand: Integrand, terms: bool, estimator: Estimator) -> None:
        self._where = functools.partial(differentiated, terms=terms)
        # What users' functions close over is not among the parameters.
        integrand = eqx.tree_at(self._where, integrand, replace_fn=with_closures_hidden)
        self._integrand, self._estimator, self.moving = integrand, estimator, 1 + terms
        self.parameters, self._unravel = ravel_pytree(self._where(integrand))
        # Its functions serve for any parameters, since they take whatever moves as arguments.
        self._static = integrand._kernel(estimator._replace(chained=True))

    def __call__(self, parameters: Array) -> tuple[Any, dict[str, Any]]:
        """The moving inputs with the known part, and all of the kernel's arrays."""
        integrand = eqx.tree_at(self._where, self._integrand, self._unravel(parameters))
        kernel = integrand._kernel(self._estimator)
        arrays = {name: getattr(kernel, name) for name in _ARRAYS}
        known = jnp.broadcast_to(kernel.known, (kernel.outputs,))
        return (kernel.inputs[: self.moving], known), arrays

    def kernel(self, arrays: dict[str, Any]) -> Kernel:
        """The kernel, given the arrays that a call has returned."""
        return self._static._replace(**arrays)

    @property
    def has_known_part(self) -> bool:
        return not isinstance(self._static.known, float)


class Linearised(NamedTuple):
    """A kernel, and the derivative of its ``moving`` inputs in a vector of parameters."""

    kernel: Kernel
    parameters: Array
    moving: int
    push: Callable[[Array], Any]
    known: Array  # the derivatives of the kernel's known part, shaped (outputs, parameters)

    @staticmethod
    def of(integrand: Integrand, terms: bool, estimator: Estimator) -> "Linearised":
        inputs, known = Parametrised(integrand, terms, estimator), jnp.zeros(())
        parameters = inputs.parameters
        _, push, arrays = jax.linearize(inputs, parameters, has_aux=True)
        if inputs.has_known_part:
            known = jax.vmap(lambda v: push(v)[1], out_axes=-1)(jnp.eye(len(parameters)))
        kernel = inputs.kernel(arrays)
        return Linearised(kernel, parameters, inputs.moving, lambda v: push(v)[0], known)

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


def contracted(jacobians: Any, gradient: Any) -> Float[Array, "directions paths"]:
    """A matrix product leaves the paths last, where ``vmap`` would transpose every input."""
    # One product for all: JAX 0.10 reads stray memory in a fused product with a leaf of zeros.
    rows = [j.reshape(len(j), -1) for j in jax.tree.leaves(jacobians)]
    columns = [g.reshape(-1, g.shape[-1]) for g in jax.tree.leaves(gradient)]
    return jnp.matmul(jnp.concatenate(rows, 1), jnp.concatenate(columns), precision="highest")


def _is_light(problem: Linearised, size: int) -> bool:
    """A large table, or one that takes a loop to make, is too costly to transpose by path."""
    steps = equations(jax.make_jaxpr(problem.push)(problem.parameters))
    return size < 4 * len(problem.parameters) and "loop" not in map(control, steps)


def _pullback(problem: Linearised) -> Callable[[Any], Array]:
    """From each path's gradient in the inputs to its gradient in the parameters."""
    count = len(problem.parameters)
    size = sum(jnp.size(x) for x in jax.tree.leaves(problem.kernel.inputs[: problem.moving]))
    if count > _FEW_PARAMETERS and (size * count > _LARGEST_JACOBIAN or _is_light(problem, size)):
        transposed = jax.vmap(jax.linear_transpose(problem.push, problem.parameters), -1, -1)
        return lambda gradient: transposed(gradient)[0]
    return functools.partial(contracted, jax.vmap(problem.push)(jnp.eye(count)))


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


def shared_adjoint(problem: Linearised, members: int, size: Any) -> Sample:
    """As ``adjoint``, but each run of ``members`` paths has one gradient, which they all report.

    That leaves the mean of a replicate of ``size`` paths as it is. With many inputs, their copies
    and the link to the parameters would otherwise cost many times a path.
    """
    kernel, inputs = problem.kernel, with_paths(problem.kernel.inputs[: problem.moving])
    pull = jax.linear_transpose(problem.push, problem.parameters)
    real = 1.0 * (jnp.arange(members, dtype=jnp.uint32) < size)  # a short replicate is padded

    def together(z: Array) -> dict[str, Array]:
        _, back, quantities = jax.vjp(lambda x: problem.evaluate(x, z), inputs, has_aux=True)

        def gradient(output: Array) -> Array:
            (found,) = back(output[:, None] * real[None] / real.sum())
            return pull(jax.tree.map(lambda x: x[..., 0], found))[0]

        risk = _each(gradient, jnp.eye(kernel.outputs), kernel.outputs)
        return quantities | {"risk": with_paths(risk, members)}

    def sample(z: Array) -> dict[str, Array]:
        groups = z.reshape(len(z), z.shape[-1] // members, members).swapaxes(0, 1)
        return joined(lax.map(together, groups), z.shape[-1])

    return sample


def forward(problem: Linearised, along: Array | None = None) -> Sample:
    """One forward pass for each parameter, or each row of ``along``, whatever the outputs."""
    along = jnp.eye(len(problem.parameters)) if along is None else along
    count = len(along)
    inputs = with_paths(problem.kernel.inputs[: problem.moving])
    directions = with_paths(jax.vmap(problem.push)(along))

    def sample(z: Array) -> dict[str, Array]:
        _, push, quantities = jax.linearize(lambda x: problem.evaluate(x, z), inputs, has_aux=True)
        return quantities | {"risk": _each(push, directions, count).swapaxes(0, 1)}

    return sample
