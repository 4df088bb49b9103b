"""What a run measures: a mean, or a mean and its derivatives."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from diffmc.core.arrays import with_paths
from diffmc.engine.chunks import Sample
from diffmc.engine.integrand import Integrand, Kernel
from diffmc.engine.pathwise import Linearised, adjoint, forward
from diffmc.engine.rounding import priced
from diffmc.engine.run import Run
from diffmc.engine.tally import Reading, Tally
from diffmc.sampling.composed import fit_doubts

METHODS = {"adjoint": adjoint, "forward": forward}


def value_sample(kernel: Kernel) -> Sample:
    coefficients, terms = with_paths(kernel.inputs)

    def sample(z: Array) -> dict[str, Array]:
        observed = kernel.observe(coefficients, z)
        return priced(kernel, terms, observed, kernel.pay(terms, observed, z.shape[-1]))

    return sample


def _shaped(kernel: Kernel, tree: Any) -> Any:
    """Unflatten a first axis over the outputs."""
    return jax.tree.map(lambda x: x.reshape(*kernel.shape, *x.shape[1:]), tree)


def _value(kernel: Kernel, run: Run, tallies: dict[str, Tally]) -> Reading:
    facts = kernel.known, kernel.flags | fit_doubts(run.sampler), ~jnp.asarray(kernel.certain)
    known, flags, must_pay = (jnp.broadcast_to(x, (kernel.outputs,)) for x in facts)
    return _shaped(
        kernel, Reading(tallies["value"], known, flags, must_pay, tallies.get("rounding"))
    )


@dataclasses.dataclass(frozen=True)
class Mean:
    def read(self, integrand: Integrand, run: Run) -> dict[str, Reading]:
        kernel = integrand._kernel()
        return {"value": _value(kernel, run, run.tally(kernel, value_sample(kernel)))}


@dataclasses.dataclass(frozen=True)
class Pathwise(Mean):
    method: str
    terms: bool

    def read(self, integrand: Integrand, run: Run) -> dict[str, Reading]:
        problem = Linearised.of(integrand, self.terms)
        kernel, count = problem.kernel, len(problem.parameters)
        tallies = run.tally(kernel, METHODS[self.method](problem), extra=kernel.outputs * count)
        flags = jnp.asarray(kernel.flags | kernel.risk_flags | fit_doubts(run.sampler))[..., None]
        shape = kernel.outputs, count
        known, flags = jnp.broadcast_to(problem.known, shape), jnp.broadcast_to(flags, shape)
        risk = _shaped(kernel, Reading(tallies["risk"], known, flags, jnp.zeros(shape, bool)))
        return {"value": _value(kernel, run, tallies), "risk": risk}
