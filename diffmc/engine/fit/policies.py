"""Fitting the exercise policies that a contract lacks, on paths of their own."""

import dataclasses
from typing import Any

from diffmc.engine.plan.contract import Discounted
from diffmc.engine.programs.compiled import constant
from diffmc.sampling.random import Key, Stream, stream_key


def with_policies(integrand: Any, key: Key) -> Any:
    """The same integrand, with a policy for each product that needs one."""
    if not isinstance(integrand, Discounted) or all(p is not None for p in integrand.policies):
        return integrand
    key = stream_key(key, Stream.POLICY.value)
    policies = tuple(
        option._fitted_policy(constant(integrand.of(option)), key) if policy is None else policy
        for option, policy in zip(integrand.exercised, integrand.policies, strict=True)
    )
    return dataclasses.replace(integrand, policies=policies)
