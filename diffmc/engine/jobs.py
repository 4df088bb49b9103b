"""What a run measures: a mean, or a mean and some of its derivatives."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from diffmc.core.arrays import with_paths
from diffmc.core.doubts import Doubt, flag
from diffmc.engine.chunks import Sample
from diffmc.engine.devices import differs
from diffmc.engine.kernel import Estimator, Integrand, Kernel
from diffmc.engine.pathwise import Linearised, adjoint, forward
from diffmc.engine.rounding import priced
from diffmc.engine.run import Run
from diffmc.engine.tally import Reading, Tally
from diffmc.sampling.composed import fit_doubts

_GROWN = 2**22  # the paths that a run of unknown length smooths for


def value_sample(kernel: Kernel) -> Sample:
    coefficients, terms = with_paths(kernel.inputs)

    def sample(z: Array) -> dict[str, Array]:
        observed = kernel.observe(coefficients, z)
        return priced(kernel, terms, observed, kernel.pay(terms, observed, z.shape[-1]))

    return sample


class Measurement(NamedTuple):
    """A job, set up for one integrand.

    Attributes:
        sample: Yields ``"value"``, and if ``risks`` is not 0, that many for each in ``"risk"``.
        known: The part of each risk that needs no sampling.
        risk_flags: The doubts about the risks alone.
    """

    kernel: Kernel
    sample: Sample
    risks: int = 0
    known: Any = 0.0
    risk_flags: Any = 0

    def readings(self, run: Run, tallies: dict[str, Tally]) -> dict[str, Reading]:
        kernel = self.kernel
        facts = kernel.known, kernel.flags | fit_doubts(run.sampler), ~jnp.asarray(kernel.certain)
        known, flags, must_pay = (jnp.broadcast_to(x, (kernel.outputs,)) for x in facts)
        found = {
            "value": Reading(tallies["value"], known, flags, must_pay, tallies.get("rounding"))
        }
        if self.risks:
            doubts = flags[:, None] | self.risk_flags
            parts = (
                jnp.broadcast_to(x, (kernel.outputs, self.risks))
                for x in (self.known, doubts, False)
            )
            found["risk"] = Reading._make([tallies["risk"], *parts, None])
        return jax.tree.map(lambda x: x.reshape(*kernel.shape, *x.shape[1:]), found)

    @property
    def extra(self) -> int:
        return self.kernel.outputs * self.risks


class Job(eqx.Module):
    """The mean alone. Subclasses measure derivatives too.

    Attributes:
        traced: Whether a JAX transformation is active, which may take derivatives of its own.
    """

    traced: bool = eqx.field(static=True, default=False, kw_only=True)

    taken: ClassVar[int] = 0  # the order of the derivatives that it reports

    @property
    def pathwise(self) -> int:
        """How many derivatives it takes by autodiff."""
        return 0

    @property
    def only_scores(self) -> bool:
        """Whether the spots after today are held fixed in all of them."""
        return False

    def estimator(self, run: Run) -> Estimator:
        """A weighted sampler is tuned to the very normals that conditioning would take out."""
        order = 2 if self.traced else self.pathwise
        condition: Any = "derivatives" if order and not run.sampler.weighted else "never"
        paths = run.layout.paths if run.batch is None else _GROWN
        return Estimator(order, paths, condition)

    def measurement(self, integrand: Integrand, run: Run) -> Measurement:
        kernel = integrand._kernel(self.estimator(run))
        return Measurement(kernel, value_sample(kernel))

    def agreed(self, integrand: Integrand, run: Run) -> Measurement:
        """The measurement, spoilt unless every process was asked for the same one."""
        own = self.measurement(integrand, run)
        mismatch = differs(
            run.devices, (self, integrand._root._given, run.key), (run.layout, type(run.sampler))
        )
        flags = own.kernel.flags | flag(Doubt.MISMATCH, mismatch)
        return own._replace(kernel=own.kernel._replace(flags=flags))


_PASSES: dict[str, Callable[[Linearised], Sample]] = {
    "adjoint": adjoint,
    "forward": forward,
    "likelihood_ratio": adjoint,
}


class Differentiating(Job):
    """Derivatives by autodiff: of the path, or of its density where the method says so."""

    method: str = eqx.field(static=True)
    terms: bool = eqx.field(static=True)

    @property
    def scores(self) -> bool:
        return self.method == "likelihood_ratio"

    @property
    def pathwise(self) -> int:
        return self.taken

    @property
    def only_scores(self) -> bool:
        return self.scores and not self.terms

    def estimator(self, run: Run) -> Estimator:
        own = super().estimator(run)
        if not self.scores:
            return own
        return own._replace(condition="never", scores=True)


class Gradient(Differentiating):
    taken = 1

    def measurement(self, integrand: Integrand, run: Run) -> Measurement:
        problem = Linearised.of(integrand, self.terms, self.estimator(run))
        kernel, sample = problem.kernel, _PASSES[self.method](problem)
        return Measurement(
            kernel, sample, len(problem.parameters), problem.known, kernel.risk_flags
        )
