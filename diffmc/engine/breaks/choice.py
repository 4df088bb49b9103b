"""How a payoff's kinks and jumps are met under the sampler that ``Auto`` has chosen."""

from typing import Any, cast

import jax
import numpy as np

from diffmc.core.inputs import hosted
from diffmc.core.modules import edited
from diffmc.engine.breaks.line import AlongLine
from diffmc.engine.kernel import AS_WRITTEN, Derived, Estimator, Integrand, Kernel
from diffmc.sampling.auto import ALONG_LINE, Chosen
from diffmc.sampling.proposals import ScaledMixture
from diffmc.sampling.sampler import Sampler

# A conditioned payoff may pay where the weights are large, and their variance is exp(shift²).
_LONGEST_SHIFT = 2.0


class Conditioned(Derived):
    """Its derivatives take the expectation of a last move, though the sampler has weights."""

    base: Integrand

    def _kernel(self, estimator: Estimator = AS_WRITTEN) -> Kernel:
        wanted = estimator.order and not estimator.far
        return self.base._kernel(
            estimator._replace(condition="derivatives") if wanted else estimator
        )


def integrates_lines(sampler: Sampler) -> Any:
    return isinstance(sampler, Chosen) and hosted(sampler.option) == ALONG_LINE


def as_chosen(
    integrand: Integrand, sampler: Sampler, differentiated: bool
) -> tuple[Integrand, Sampler]:
    """Along lines if the fit found that best, or else conditioned if the weights are mild."""
    if not isinstance(sampler, Chosen):
        return integrand, sampler
    lines, proposal = integrates_lines(sampler), cast(ScaledMixture, sampler.proposal)
    if isinstance(lines, jax.core.Tracer):
        return AlongLine(integrand, proposal._first(), lines * 1.0), sampler
    if lines:
        first = jax.tree.map(hosted, proposal)._first()
        return AlongLine(integrand, first), edited(sampler, proposal=first)
    mild = np.linalg.norm(proposal.shift, axis=1).max() < _LONGEST_SHIFT
    return Conditioned(integrand) if differentiated and mild else integrand, sampler
