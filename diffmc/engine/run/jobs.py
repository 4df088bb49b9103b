"""What a run measures: a mean, or a mean and some of its derivatives."""

import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import with_paths
from diffmc.core.doubts import Doubt, flag
from diffmc.core.functions import holds_users_code, with_closures_hidden
from diffmc.core.modules import Light
from diffmc.engine.kernel import Estimator, Integrand, Kernel
from diffmc.engine.plan.plan import Plan, plan
from diffmc.engine.programs.devices import differs
from diffmc.engine.run.chunks import Sample
from diffmc.engine.run.pathwise import Linearised, adjoint, differentiated, forward, shared_adjoint
from diffmc.engine.run.rounding import priced
from diffmc.engine.run.run import Run
from diffmc.engine.run.tally import Reading, Tally
from diffmc.sampling.composed import fit_doubts
from diffmc.sampling.sampler import Sampler

GROWN = 2**22  # the paths that a run of unknown length smooths for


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


class Job(Light):
    """The mean alone. Subclasses measure derivatives too.

    Attributes:
        transformed: Whether JAX is transforming the call, and so may take derivatives of its own.
        far: As for an ``Estimator``.
    """

    transformed: bool = eqx.field(static=True, default=False, kw_only=True)
    far: bool = eqx.field(static=True, default=False, kw_only=True)

    derivative_order: ClassVar[int] = 0  # of those that it reports

    @property
    def pathwise(self) -> int:
        """How many derivatives it takes by autodiff."""
        return 0

    @property
    def only_scores(self) -> bool:
        """Whether the spots after today are held fixed in all of them."""
        return False

    @property
    def follows_paths(self) -> bool:
        """Whether all that it reports are paths' values and their own derivatives."""
        return self.pathwise == self.derivative_order

    def estimator(self, run: Run) -> Estimator:
        """A weighted sampler is tuned to the very normals that conditioning would take out."""
        order = 2 if self.transformed else self.pathwise
        useful = order and not (run.sampler.weighted or self.far)
        condition: Any = "derivatives" if useful else "never"
        paths = run.paths if run.batch is None else GROWN
        return Estimator(order, paths, condition, far=self.far)

    def plan(self, integrand: Integrand, sampler: Sampler, room: int) -> Plan:
        # A job that names some of the terms by their places must find them where they were.
        if getattr(self, "terms", False):
            return Plan(integrand, sampler)
        return plan(integrand, sampler, room=room)

    def groups(self, integrand: Integrand, shape: tuple[int, ...]) -> np.ndarray:
        """A number for each derivative. Those that share one are buckets of the same risk."""
        return np.arange(math.prod(shape)).reshape(shape)

    def measurement(self, integrand: Integrand, run: Run) -> Measurement:
        kernel = integrand._kernel(self.estimator(run))
        return Measurement(kernel, value_sample(kernel))

    def checked_across_processes(self, integrand: Integrand, run: Run) -> Measurement:
        """The measurement, spoilt unless every process was asked for the same one."""
        own = self.measurement(integrand, run)
        mismatch = differs(
            run.devices,
            (self, integrand._root._given, run.key, *map(jnp.uint32, run.counts[:2])),
            type(run.sampler),
        )
        flags = own.kernel.flags | flag(Doubt.MISMATCH, mismatch)
        return own._replace(kernel=own.kernel._replace(flags=flags))


class Differentiating(Job):
    """Derivatives by autodiff: of the path, or of its density where the method says so."""

    method: str = eqx.field(static=True)
    terms: bool = eqx.field(static=True)

    @property
    def scores(self) -> bool:
        return self.method == "likelihood_ratio"

    @property
    def pathwise(self) -> int:
        return self.derivative_order

    @property
    def only_scores(self) -> bool:
        return self.scores and not self.terms

    @property
    def follows_paths(self) -> bool:
        return not self.scores

    def estimator(self, run: Run) -> Estimator:
        own = super().estimator(run)
        if not self.scores:
            return own
        return own._replace(condition="never", scores=True)


def by_field(integrand: Integrand, terms: bool, shape: tuple[int, ...]) -> np.ndarray:
    """A group for each value and field of the model, and one for each term over all the values."""
    model, *product = map(jax.tree.leaves, with_closures_hidden(differentiated(integrand, terms)))
    sizes = [np.size(leaf) for leaves in (model, *product) for leaf in leaves]
    fields = np.repeat(np.arange(len(sizes)), sizes)
    values = np.arange(math.prod(shape[:-1])).reshape(*shape[:-1], 1)
    return fields + len(sizes) * values * (fields < len(model))


def _sharing_an_adjoint(problem: Linearised, run: Run) -> int:
    """How many neighbouring paths of a chunk may report one gradient; 0 if each needs its own."""
    kernel = problem.kernel
    if not (kernel.facts.light and run.layout.nested) or run.sampler.weighted:
        return 0
    chunks = run.chunks(kernel, kernel.outputs * len(problem.parameters))
    return chunks.members * (chunks.member_axis == -1 and run.layout.size % chunks.members == 0)


class Gradient(Differentiating):
    derivative_order = 1

    def plan(self, integrand: Integrand, sampler: Sampler, room: int) -> Plan:
        return plan(integrand, sampler, terms=self.terms, room=room)

    def groups(self, integrand: Integrand, shape: tuple[int, ...]) -> np.ndarray:
        return by_field(integrand, self.terms, shape)

    def measurement(self, integrand: Integrand, run: Run) -> Measurement:
        problem = Linearised.of(integrand, self.terms, self.estimator(run))
        kernel = problem.kernel
        # The two agree to rounding, and a user's function may have no forward mode.
        fewer = len(problem.parameters) <= kernel.outputs and not holds_users_code(integrand)
        if self.method == "forward" or fewer:
            sample = forward(problem)
        elif members := _sharing_an_adjoint(problem, run):
            sample = shared_adjoint(problem, members, run.counts.size)
        else:
            sample = adjoint(problem)
        return Measurement(
            kernel, sample, len(problem.parameters), problem.known, kernel.facts.risk_flags
        )


class Slope(Differentiating):
    """The derivative along one direction of the parameters."""

    direction: Array

    derivative_order = 1

    def measurement(self, integrand: Integrand, run: Run) -> Measurement:
        problem = Linearised.of(integrand, self.terms, self.estimator(run))
        return Measurement(problem.kernel, forward(problem, self.direction[None]), risks=1)
