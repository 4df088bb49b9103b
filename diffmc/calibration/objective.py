"""The residuals that a calibration minimises, with their exact Jacobian, in one program."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffmc.calibration.conventions import is_vanilla, vanillas
from diffmc.calibration.formulae import formula_prices
from diffmc.calibration.unknowns import Unknowns
from diffmc.core.doubts import nan_if_invalid
from diffmc.core.functions import UserFunction
from diffmc.core.model import Model
from diffmc.engine.compiled import compiled
from diffmc.engine.devices import on_devices
from diffmc.engine.integrand import Discounted
from diffmc.engine.jobs import Job
from diffmc.engine.policies import with_policies
from diffmc.engine.run import Run
from diffmc.products.european import European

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


class Objective(eqx.Module):
    """``contract`` holds the products and the steps, and ``run`` is None for a formula."""

    unknowns: Unknowns
    contract: Discounted
    run: Run | None
    quotes: Array
    weights: Array
    penalty: UserFunction | Array | None
    convention: str = eqx.field(static=True)

    def _prices(self, model: Model) -> tuple[Array, Array]:
        if self.run is None:
            return formula_prices(model, self.contract.items), jnp.zeros((len(self.quotes), 1))
        contract = with_policies(dataclasses.replace(self.contract, model=model), self.run.key)
        return on_devices(self.run.devices, _simulated, contract, self.run)

    def residuals(self, x: Array) -> tuple[Array, tuple[Array, Array]]:
        model = self.unknowns.model(x)
        values, noise = self._prices(model)
        if self.convention != "price":
            options = vanillas(model, self.contract.items)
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

    def with_key(self, key: Any) -> "Objective":
        return self if self.run is None else eqx.tree_at(lambda o: o.run.key, self, key)

    def here(self) -> "Objective":
        return dataclasses.replace(self, run=self.run and self.run.here(self.contract))

    def evaluator(self) -> Callable[[np.ndarray], Evaluation]:
        evaluate = _evaluate.partial(self)
        return lambda x: Evaluation._make(np.asarray(part, float) for part in evaluate(x))

    def at(self, x: np.ndarray) -> Evaluation:
        return self.evaluator()(x)


def _simulated(contract: Discounted, run: Run) -> tuple[Array, Array]:
    measurement = Job(traced=True).agreed(contract, run)
    kernel = measurement.kernel
    tally = run.tally(kernel, measurement.sample, keep=True)["value"]
    replicates = lax.stop_gradient(tally.replicates)
    groups = min(replicates.shape[1], _MOST_GROUPS)
    size = replicates.shape[1] // groups
    means = replicates[:, : groups * size].reshape(-1, groups, size).mean(2)
    noise = (means - means.mean(1, keepdims=True)) / np.sqrt(groups * (groups - 1))
    return tally.mean * nan_if_invalid(kernel.flags), noise


@compiled
def _evaluate(objective: Objective, x: Array) -> Evaluation:
    def both(x: Array) -> tuple[Array, Any]:
        residuals, rest = objective.residuals(x)
        return residuals, (residuals, *rest)

    if len(x) <= _REVERSE_COST * len(objective.quotes) or objective.run is None:
        jacobian, (residuals, *rest) = jax.jacfwd(both, has_aux=True)(x)
        return Evaluation(residuals, jacobian, *rest)
    # Many unknowns and few quotes: a backward pass for each quote, and none for the penalty.
    count = len(objective.quotes)
    residuals, back, (_, *rest) = jax.vjp(both, x, has_aux=True)
    quoted = lax.map(lambda row: back(row)[0], jnp.eye(count, len(residuals)))
    penalised = jax.jacfwd(objective.penalties)(x)
    return Evaluation(residuals, jnp.concatenate([quoted, penalised]), *rest)


def easier_to_price(
    model: Model, products: Sequence[Any], flip: np.ndarray, smooth: bool
) -> list[Any]:
    """Vanillas the other way round where ``flip`` says, and Europeans conditioned if ``smooth``."""
    other = {"call": "put", "put": "call", "payer": "receiver", "receiver": "payer"}
    lawful = smooth and getattr(model, "discrete_dividends", True) is None

    def easier(product: Any, flipped: bool) -> Any:
        if not is_vanilla(model, product):
            return product
        changes: dict[str, Any] = {"kind": other[product.kind]} if flipped else {}
        if isinstance(product, European) and lawful:
            changes["smooth"] = True
        twin = copy.copy(product)  # its checks, which are slow, cannot depend on these
        for name, value in changes.items():
            object.__setattr__(twin, name, value)
        return twin

    return [easier(*pair) for pair in zip(products, flip, strict=True)]
