"""What a calibration minimises, as the user has posed it, and its plan."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from diffmc.calibration.conventions import Contracts, is_vanilla
from diffmc.calibration.formulae import quotes_room
from diffmc.calibration.residuals import Evaluation, Residuals, evaluate
from diffmc.calibration.unknowns import Unknowns
from diffmc.core.dates import node_times, with_node_times
from diffmc.core.functions import Call, Setting, UserFunction, traced
from diffmc.core.inputs import hosted
from diffmc.core.internals import is_transformed
from diffmc.core.model import Model
from diffmc.core.modules import edited
from diffmc.core.padding import repeating_last, rounded_up
from diffmc.engine.plan.contract import Discounted
from diffmc.engine.plan.plan import plan
from diffmc.engine.programs.devices import usable_devices
from diffmc.engine.run.run import Run
from diffmc.products.double_barrier import DoubleBarrier
from diffmc.products.european import European


class Objective(eqx.Module):
    """``contract`` holds the products and the steps, and ``run`` is None for a formula."""

    unknowns: Unknowns
    contract: Discounted
    run: Run | None
    quotes: Array
    weights: Array
    penalty: UserFunction | Array | None
    convention: str = eqx.field(static=True)

    def _calls(self, setting: Setting) -> dict[str, Call]:
        return {"penalty": Call("regularise", (traced(self.unknowns.tree),))}

    def planned(self) -> Residuals:
        """Inside a trace its dates stay constants, and nothing is padded."""
        own = traced(self, self.contract._setting())
        contract: Any = own.contract
        model, products, run = contract.model, contract.items, own.run
        size, count, vanillas = len(products), None, None
        if run is not None and not contract.policies:  # those are fitted again at each point
            contract, sampler, *_ = plan(contract, run.sampler)
            run = edited(run, sampler=sampler)
            size = size if contract is own.contract else rounded_up(size)
        by_formula = run is None and not any(isinstance(x, DoubleBarrier) for x in products)
        if by_formula and not is_transformed():
            size, count = quotes_room(size), np.uint32(size)
        if by_formula or self.convention != "price":
            vanillas = Contracts.of(model, products, size)
        contract, unknowns = None if by_formula else contract, own.unknowns
        if not isinstance(contract, Discounted):
            unknowns = edited(unknowns, tree=with_node_times(unknowns.tree, {}))
        quotes = repeating_last(hosted(own.quotes), size)
        weights = repeating_last(hosted(own.weights), size) * (np.arange(size) < len(products))
        given = quotes, weights, own.penalty, own.convention
        return Residuals(unknowns, node_times(model), contract, run, vanillas, count, *given)

    def with_key(self, key: Any) -> "Objective":
        return self if self.run is None else eqx.tree_at(lambda o: o.run.key, self, key)

    def here(self) -> "Objective":
        """On the devices at hand, since a stored calibration may have been run on others."""
        run = self.run and edited(self.run, devices=usable_devices(self.contract))
        return dataclasses.replace(self, run=run)

    def evaluator(self) -> Callable[[np.ndarray], Evaluation]:
        problem, count = self.planned(), len(self.quotes)
        program, spare = evaluate.partial(problem), slice(count, len(problem.quotes))
        return lambda x: Evaluation._make(
            np.delete(np.asarray(part, float), spare, 0) for part in program(x)
        )

    def at(self, x: np.ndarray) -> Evaluation:
        return self.evaluator()(x)


def easier_to_price(
    model: Model, products: Sequence[Any], flip: np.ndarray, smooth: bool
) -> list[Any]:
    """Vanillas the other way round where ``flip`` says, and Europeans conditioned if ``smooth``."""
    other = {"call": "put", "put": "call", "payer": "receiver", "receiver": "payer"}

    def easier(product: Any, flipped: bool) -> Any:
        if not is_vanilla(model, product):
            return product
        changes: dict[str, Any] = {"kind": other[product.kind]} if flipped else {}
        if isinstance(product, European) and smooth:
            changes["smooth"] = True
        return edited(product, **changes)  # its checks, which are slow, cannot depend on these

    return [easier(*pair) for pair in zip(products, flip, strict=True)]
