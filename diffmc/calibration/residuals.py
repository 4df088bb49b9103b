"""The program that gives a calibration's residuals, with their exact Jacobian."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.calibration.conventions import Contracts
from diffmc.calibration.formulae import formula_prices, vanilla_prices
from diffmc.calibration.unknowns import Unknowns
from diffmc.core.dates import with_node_times
from diffmc.core.doubts import nan_if_invalid
from diffmc.core.functions import UserFunction
from diffmc.core.model import Model
from diffmc.engine.fit.policies import with_policies
from diffmc.engine.kernel import Integrand
from diffmc.engine.programs.compiled import compiled
from diffmc.engine.programs.devices import on_devices
from diffmc.engine.run.jobs import Job
from diffmc.engine.run.run import Run

_MOST_GROUPS = 256  # of replicates, for the errors' covariance
_REVERSE_COST = 4  # of a backward pass, in forward ones


class Evaluation(NamedTuple):
    """At one point. The residuals are the quotes' and then the penalty's.

    Attributes:
        values: The model's quotes, in the market's convention.
        noise: Columns whose outer products add up to the covariance of those values.
    """

    residuals: Any
    jacobian: Any
    values: Any
    noise: Any


class Residuals(eqx.Module):
    """An ``Objective`` as planned. Its quotes may be padded with ones of no weight.

    Attributes:
        nodes: The times of the model's curves.
        contract: What is simulated, or priced by a formula that takes its dates as constants.
        vanillas: The terms of the products, if a formula or the convention needs them.
        count: How many of those are real, if a formula may skip the rest.
    """

    unknowns: Unknowns
    nodes: dict[str, Any]
    contract: Any
    run: Run | None
    vanillas: Contracts | None
    count: Any
    quotes: Any
    weights: Any
    penalty: UserFunction | Array | None
    convention: str = eqx.field(static=True)

    def _prices(self, model: Model) -> tuple[Array, Array]:
        if self.run is not None:
            contract = with_policies(dataclasses.replace(self.contract, model=model), self.run.key)
            return on_devices(self.run.devices, _simulated, contract, self.run)
        if self.vanillas is None:
            prices = formula_prices(model, self.contract.items)
        else:
            prices = vanilla_prices(with_node_times(model, self.nodes), self.vanillas, self.count)
        return prices, jnp.zeros((len(prices), 1))

    def __call__(self, x: Array) -> tuple[Array, tuple[Array, Array]]:
        model = self.unknowns.model(x)
        values, noise = self._prices(model)
        if self.convention != "price" and self.vanillas is not None:
            options = self.vanillas.under(with_node_times(model, self.nodes))
            values, slopes = jax.jvp(
                lambda p: options.vols(p, self.convention), (values,), (jnp.ones_like(values),)
            )
            noise *= lax.stop_gradient(slopes)[:, None]
        misses = jnp.sqrt(self.weights) * (values - self.quotes)
        return jnp.concatenate([misses, self.penalties(x)]), (values, noise)

    def penalties(self, x: Array) -> Array:
        if isinstance(self.penalty, UserFunction):
            return jnp.ravel(self.penalty.real_result("regularise", self.unknowns.parameters(x)))
        return x[:0] if self.penalty is None else self.penalty[0] * (x - self.penalty[1])


def _simulated(contract: Integrand, run: Run) -> tuple[Array, Array]:
    measurement = Job(transformed=True).checked_across_processes(contract, run)
    kernel = measurement.kernel
    tally = run.tally(kernel, measurement.sample, keep=True)["value"]
    replicates = lax.stop_gradient(tally.replicates)
    groups = min(replicates.shape[1], _MOST_GROUPS)
    size = replicates.shape[1] // groups
    means = replicates[:, : groups * size].reshape(-1, groups, size).mean(2)
    noise = (means - means.mean(1, keepdims=True)) / np.sqrt(groups * (groups - 1))
    return tally.mean * nan_if_invalid(kernel.flags), noise


@compiled
def evaluate(problem: Residuals, x: Array) -> Evaluation:
    def both(x: Array) -> tuple[Array, Any]:
        residuals, rest = problem(x)
        return residuals, (residuals, *rest)

    count = len(problem.quotes)
    if len(x) <= _REVERSE_COST * count or problem.run is None:
        jacobian, (residuals, *rest) = jax.jacfwd(both, has_aux=True)(x)
        return Evaluation(residuals, jacobian, *rest)
    # Many unknowns and few quotes: a backward pass for each quote, and none for the penalty.
    residuals, back, (_, *rest) = jax.vjp(both, x, has_aux=True)
    quoted = lax.map(lambda row: back(row)[0], jnp.eye(count, len(residuals)))
    penalised = jax.jacfwd(problem.penalties)(x)
    return Evaluation(residuals, jnp.concatenate([quoted, penalised]), *rest)
