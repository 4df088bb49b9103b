"""The product contract: observations in, dated cash flows out."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from diffmc.core.checked import Checked
from diffmc.core.dated import Dated
from diffmc.core.days import as_days, check_increasing
from diffmc.core.grid import Times
from diffmc.core.model import Model
from diffmc.core.modules import edited
from diffmc.core.nodes import in_years
from diffmc.core.observables import Spot
from diffmc.core.padding import Padding


class Schedule(NamedTuple):
    """What a product must see, and when it pays.

    Attributes:
        observe: A pytree of observables. Any other number in it reaches ``cashflows`` unchanged.
        payments: The date of each cash flow: one number or a sequence.
    """

    observe: Any
    payments: ArrayLike


class Route(NamedTuple):
    """The way that a spot must go for a product to pay.

    It must pass ``barrier`` on one of the ``dates``, and end beyond ``strike``. ``towards`` and
    ``paying`` are 1 where those mean above, and −1 for below.
    """

    barrier: Array
    dates: Times
    towards: int
    strike: Array
    paying: int


class Memory(NamedTuple):
    """What a product's past leaves on one path, with an entry for each date in every array.

    Its value is taken to be ``alive`` times a function of the ``leading`` entries, the model's
    state and the ``trailing`` entries. That function is one of two, as ``switch`` is 0 or 1.
    ``standing`` is 0 once it has ended, if it may then have something earned but still unpaid.
    """

    leading: tuple[Array, ...] = ()
    trailing: tuple[Array, ...] = ()
    alive: Array | None = None
    switch: Array | None = None
    standing: Array | None = None


class Product(Checked):
    """Subclasses implement ``schedule`` and ``cashflows``. Their arrays are contract terms."""

    # How many of the payoff's derivatives are continuous: −1 if it jumps and 0 if it has kinks.
    # Stating it vouches that they are written with `indicator` and `positive`. None, for unknown,
    # makes the engine look for raw ones.
    continuous_derivatives: ClassVar[int | None] = None
    one_asset: ClassVar[bool] = False  # whether to refuse a model whose spot is a vector
    # Whether every array in its schedule runs over its payments, so that the engine can pad them.
    _is_a_strip: ClassVar[bool] = False
    # Whether each of its payments is a value of its own. It is then alone in its book.
    _is_a_profile: ClassVar[bool] = False

    @classmethod
    def _when_written(cls, waiting: Dated) -> Dated:
        """Its terms must hold on its first date, so a fault in them is refused now."""
        arguments = waiting._arguments
        if not waiting._dates or any(isinstance(x, Dated) for x in arguments.values()):
            return waiting
        days = {name: as_days(name, arguments[name]) for name in waiting._dates}
        for name, own in days.items():
            check_increasing(name, own)
        first = min(own.min() for own in days.values())
        # A word in place of dates, such as "continuous", does not depend on today.
        others = (arguments.get(name) for name in cls._dates if name not in days)
        if all(isinstance(x, str | None) for x in others):
            try:
                cls(**in_years(arguments, waiting._dates, first))
            except ValueError as error:
                raise ValueError(f"{error} (any time here is in years from {first})") from None
        return waiting

    @property
    def _discontinuous(self) -> bool | None:
        """Whether a path's payoff jumps as the parameters move, so that a bump must be wide."""
        return None if self.continuous_derivatives is None else self.continuous_derivatives < 0

    @property
    def _has_light_tails(self) -> bool:
        """Whether, on smooth paths, no path's own derivatives need be watched for their size."""
        return False

    @property
    def _levels(self) -> tuple[Array, ...]:
        """If it watches today's spot, the price has a kink at these. A bump must not cross one."""
        return ()

    @property
    def _watches_today(self) -> bool:
        return False

    def _padded(self, padding: Padding) -> tuple["Product", Any]:
        """The same contract on longer lists of dates, and what marks the real ones, if anything.

        ``cashflows`` gets those marks as a second argument. A spare term is 0, 1 or a copy of a
        later one.
        """
        return self, None

    def _route(self, observe: Any) -> Route | None:
        """If it has one. ``observe`` is its schedule's."""
        return None

    def _lognormal_price(self, **market: Any) -> Array | None:
        """By a formula, if there is one, given a ``spot``, ``vol``, ``rate`` and ``dividend``."""
        return None

    def _lookalike(self) -> "Product":
        """A like product that is more likely to have such a formula."""
        return self

    def _doubts(self, model: Model) -> Array | int:
        """The ``Doubt`` bits that apply to its price under the model. Numbers may be traced."""
        return 0

    @property
    def _contents(self) -> tuple["Product", ...]:
        """The products whose own code makes its cash flows."""
        return (self,)

    @property
    def _lag(self) -> float:
        """How long before its date each payment is earned, and so can no longer be cancelled."""
        return 0.0

    def _prepared(self, model: Model) -> tuple["Product", Schedule]:
        """What a program is to run in its place, under that model."""
        return self, self.schedule(model)

    def _to_remember(self, model: Model, dates: np.ndarray) -> Any:
        """What ``_memory`` must see, as in a schedule; None if the model's state says it all."""
        return None

    def _memory(self, observed: Any, wanted: Any) -> Memory:
        """On the dates that ``_to_remember`` was given, and from nothing that is later."""
        raise NotImplementedError

    def path_state(self, observed: Any) -> Float[Array, " state"] | None:
        """What the value of its later cash flows depends on, with what matters most first.

        It serves ``Bermudan``, ``Cancellable``, ``CVA`` and ``exposure``, which add the model's
        own state. ``observed`` is as for ``cashflows``, but whatever is still to come holds its
        present level. By default the state is inferred from the cash flows.
        """
        return None

    @abc.abstractmethod
    def schedule(self, model: Model) -> Schedule:
        """The dates. ``model`` is there for its static facts, such as its tenor dates."""

    @abc.abstractmethod
    def cashflows(self, observed: Any) -> Float[Array, "*payments"]:
        """The undiscounted amounts on one path, given ``observe`` with its values filled in."""

    def surrogate(self) -> "Product":
        """A continuous product that pays in much the same places, to fit a sampler to."""
        return self


class Exercised(Product):
    """Its cash flows follow a ``policy``, which the engine has it fit if it has none."""

    policy: eqx.AbstractVar[Any]

    @property
    def _risk_doubts(self) -> int:
        """The ``Doubt`` bits for first derivatives that hold its fitted policy fixed."""
        return 0

    def _needs_fit(self, model: Model) -> bool:
        """Whether its policy is fitted to paths, and so moves with the parameters."""
        return True

    def _with_policy(self, policy: Any) -> Self:
        return edited(self, policy=policy)

    @abc.abstractmethod
    def _fitted_policy(self, contract: Any, key: Any) -> Any:
        """``contract`` holds the model, the time steps and this product alone."""


class Prepared(Product):
    """What ``_prepared`` makes of another product. It is never asked for a schedule."""

    def schedule(self, model: Model) -> Schedule:
        raise NotImplementedError


class Exercisable(Product):
    """A product that ``Bermudan`` can exercise early. By default it is an option on the spots."""

    expiry: eqx.AbstractVar[float]
    # Whether what it pays on a date can be valued on an earlier one, when notice is given.
    _is_valued_early: ClassVar[bool] = False

    @property
    def _convex(self) -> bool:
        """Whether the payoff is a convex function of the spots."""
        return False

    def _loses_by(self, model: Model, drops: Array) -> Array | bool:
        """Whether the payoff can fall when those of the model's assets do that ``drops`` marks."""
        return False

    def _exercise_dates(self, dates: tuple[float, ...]) -> tuple[float, ...]:
        """All the dates, given those that the user has listed."""
        if dates[-1] > self.expiry + 1e-6:
            raise ValueError(f"dates must end by the expiry, {self.expiry:g}; got {dates[-1]:g}")
        return dates if dates[-1] > self.expiry - 1e-6 else (*dates, self.expiry)

    def _on_exercise(self, model: Model, dates: np.ndarray, notice: float) -> tuple[Any, Any]:
        """``notice`` before each date: what ``cashflows`` must see, and more for the state."""
        self.schedule(model)  # for its checks
        return Spot(dates - notice), None

    def _in_the_money(self, observed: Any) -> tuple[Array, Array] | None:
        """If the payoff jumps: the ``indicator`` that it pays, and what it then pays."""
        return None

    @abc.abstractmethod
    def _state(self, observed: Any, besides: Any) -> Float[Array, " state"]:
        """What the choice on one date depends on, with what matters most first."""
