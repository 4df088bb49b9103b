"""Derivatives that are zero on every path only because no path met what they depend on.

Some are truly zero, such as that in a curve's node beyond expiry. The others stop being zero on
paths that are spread far more widely.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.engine.kernel import Integrand, far_pilot
from diffmc.engine.programs.compiled import compiled_for_chunks
from diffmc.engine.run.jobs import Job
from diffmc.engine.run.run import Run
from diffmc.sampling.plain import Plain
from diffmc.sampling.random import as_key


def wholly_zero(zero: Array | np.ndarray, groups: np.ndarray) -> Array | np.ndarray:
    """Where all the derivatives of an entry's group are zero."""
    if isinstance(zero, np.ndarray):
        return np.bincount(groups.ravel(), ~zero.ravel())[groups] == 0
    return (
        jnp.bincount(groups.ravel(), (~zero).ravel().astype(int), length=groups.max() + 1)[groups]
        == 0
    )


@compiled_for_chunks
def nonzero_far_out(integrand: Integrand, job: Job) -> Array:
    """For each value and derivative, whether some far path gives it a value."""
    run = Run(None, as_key(0), 2, Plain())  # so short a run smooths each jump widely
    measurement = dataclasses.replace(job, far=True).measurement(integrand, run)
    risks = measurement.sample(far_pilot(measurement.kernel.space.dim))["risk"]
    return (abs(risks) > 0).any(-1).reshape(*measurement.kernel.shape, -1)
