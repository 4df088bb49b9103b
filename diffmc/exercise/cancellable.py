"""Products that one side may end early."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from diffmc.core.checked import number, static, subtree
from diffmc.core.dates import schedule_field
from diffmc.core.functions import Call, Setting, UserFunction, floats
from diffmc.core.inputs import Numbers, as_array, as_choice, as_dates, check_type
from diffmc.core.model import Model
from diffmc.core.nodes import at_nodes
from diffmc.core.product import Product, Schedule
from diffmc.exercise.right import Holder, as_notice, as_pilot
from diffmc.exercise.switching import Switching, SwitchPolicy
from diffmc.products.portfolio import Portfolio


class Cancellable(Holder):
    """A product that may be ended on one of several dates, after that date's payments.

    Args:
        product: Any product, or a ``Portfolio``. The price is the holder's.
        dates: When it may be ended. Once it has no more to pay, a date has no effect.
        redemption: What the holder then gets, such as 1 for a call at par: one number, or one for
            each date.
        by: Who chooses: the ``"issuer"`` or the ``"holder"``.
        notice: How many years before each date the decision is taken.
        basis, pilot: As for ``Bermudan``.
    """

    product: Product | Portfolio = subtree()
    dates: tuple[float, ...] = schedule_field()
    redemption: Array = number(ranks=(0, 1))
    by: str = static()
    notice: float = schedule_field()
    basis: UserFunction | None = subtree()
    pilot: int = static()
    policy: SwitchPolicy | None = subtree()

    _dates = ("dates",)
    _start_is_unclear = "dates"

    def __init__(
        self,
        product: Product | Portfolio,
        dates: Numbers,
        redemption: Numbers = 0.0,
        *,
        by: str = "issuer",
        notice: float = 0.0,
        basis: Callable[[Array], Array] | None = None,
        pilot: int = 2**16,
    ) -> None:
        check_type("product", product, (Product, Portfolio), "a product, such as Swap")
        self.product, self.dates = product, as_dates("dates", dates)
        self.redemption = as_redemption(redemption, dates)
        self.by = as_choice("by", by, ("issuer", "holder"))
        self.notice = as_notice(notice, self.dates)
        self.basis = None if basis is None else UserFunction("basis", basis)
        self.pilot, self.policy = as_pilot(pilot), None

    def _prepared(self, model: Model) -> tuple[Product, Schedule]:
        return Switching.of(self, model, self.redemption, 1 if self.by == "holder" else -1)

    def _calls(self, setting: Setting) -> dict[str, Call]:
        return {"basis": Call("basis", (floats(Switching.basis_size(self, setting.model)),))}

    def _fitted_policy(self, contract: Any, key: Any) -> SwitchPolicy:
        return Switching.fitted(self, contract, key)

    def _to_remember(self, model: Model, dates: np.ndarray) -> Any:
        return Switching.to_remember(self, model, dates)


def as_redemption(redemption: Numbers, dates: Numbers) -> Array:
    amounts = as_array("redemption", *at_nodes("dates", dates, redemption=redemption))
    if amounts.shape not in ((), (np.size(dates),)):
        raise ValueError(
            f"redemption must be one number or one for each of the {np.size(dates)} dates; "
            f"got shape {amounts.shape}"
        )
    return amounts
