"""Pytrees whose numbers obey stated rules.

The same rules are applied in two ways. Where the values are known, a broken rule raises or
warns. Inside ``jit`` they are not known, so the rules become flags on the result.
"""

import contextlib
import dataclasses
import functools
import math
import types
from collections.abc import Iterable, Iterator, ValuesView
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import broadcasting
from diffmc.core.dated import Dated, deferred
from diffmc.core.doubts import Doubt, flag, warn
from diffmc.core.inputs import Numbers, as_array, check_rank, concrete


class Rule(NamedTuple):
    """``holds`` says, entry by entry, whether ``value`` is as ``allowed`` describes.

    ``low`` and ``high`` are its limits, if it has any that a calibration can keep within.
    """

    name: str
    value: Any
    holds: Any
    allowed: str
    advisory: bool = False
    low: Any = -math.inf
    high: Any = math.inf


@dataclasses.dataclass(frozen=True)
class Bounds:
    ranks: tuple[int, ...] = (0,)
    above: float = -math.inf
    at_least: float = -math.inf
    at_most: float = math.inf
    plausible: float = math.inf

    def rules(self, name: str, value: Any) -> Iterator[Rule]:
        if isinstance(value, list | tuple):
            raise TypeError(f"{name} must be edited to an array; got a {type(value).__name__}")
        check_rank(name, np.shape(value), self.ranks)
        limits = {">": self.above, "≥": self.at_least, "≤": self.at_most}
        terms = [f"{sign} {limit:g}" for sign, limit in limits.items() if math.isfinite(limit)]
        within = (value > self.above) & (value >= self.at_least) & (value <= self.at_most)
        allowed, low = " and ".join(["finite", *terms]), max(self.above, self.at_least)
        yield Rule(name, value, within & (value < math.inf), allowed, low=low, high=self.at_most)
        if math.isfinite(self.plausible):
            advice = "implausibly large. Rates and vols are decimals: 20% is 0.20"
            yield Rule(name, value, ~(abs(value) > self.plausible), advice, advisory=True)


def number(**bounds: Any) -> Any:
    """Declare a differentiable field, which must be finite.

    Keywords: ``above``, ``at_least`` and ``at_most`` bound it; a size beyond ``plausible`` warns;
    ``ranks`` lists the numbers of axes that it may have, by default ``(0,)``.
    """
    return eqx.field(converter=_as_leaf, metadata={"bounds": Bounds(**bounds)})


def tree_rules(name: str, tree: Any) -> Iterator[Rule]:
    """Every number in a pytree must be finite."""
    for path, value in jax.tree.leaves_with_path(tree):
        yield from Bounds(ranks=(value.ndim,)).rules(name + jax.tree_util.keystr(path), value)


def _as_leaf(value: Any) -> Any:
    return value if isinstance(value, Array | eqx.Module | None) else as_array("a parameter", value)


def subtree() -> Any:
    """Declare a field that holds a pytree with checks of its own, or None."""
    return eqx.field()


def static() -> Any:
    """Declare a field that shapes the computation, such as a ``kind``. A new value recompiles."""
    return eqx.field(static=True)


PLAUSIBLE_VOL = 3.0
PLAUSIBLE_VARIANCE = 3.0
PLAUSIBLE_RATE = 1.0


@functools.lru_cache(maxsize=1024)
def _date_arguments(kind: Any) -> tuple[str, ...]:
    """A user's own constructor may do what it likes with dates, unless their field says so."""
    owner = next(base for base in kind.__mro__ if "__init__" in vars(base))
    if owner.__module__.partition(".")[0] == "diffmc":
        return kind._dates
    return tuple(field.name for field in dataclasses.fields(kind) if "calendar" in field.metadata)


def _listed(value: Any) -> Any:
    return tuple(value) if isinstance(value, Iterator | ValuesView) else value


class _WaitsForToday(type(eqx.Module)):  # type: ignore[misc]
    """With calendar dates among its arguments, a call returns a ``Dated`` and no instance."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls._holds_many:  # an iterator can be looked into only once
            args, kwargs = tuple(map(_listed, args)), {k: _listed(x) for k, x in kwargs.items()}
        waiting = deferred(cls, _date_arguments(cls), args, kwargs)
        return super().__call__(*args, **kwargs) if waiting is None else cls._when_written(waiting)


if TYPE_CHECKING:  # which could not see the dataclass through the metaclass
    _Base = eqx.Module
else:

    class _Base(eqx.Module, metaclass=_WaitsForToday):
        pass


class Checked(_Base):
    """An Equinox module that checks its fields when it is made, and again when it is priced."""

    _dates: ClassVar[tuple[str, ...]] = ()  # the constructor's arguments that may be calendar dates
    _holds_many: ClassVar[bool] = False  # whether it takes any iterable of other objects
    # Whether its parts have a first axis over like objects, so that its own rules must cover them.
    _holds_stacks: ClassVar[bool] = False

    @classmethod
    def _when_written(cls, waiting: Dated) -> Dated:
        """A chance to check what does not depend on today."""
        return waiting

    if not TYPE_CHECKING:

        def __getattribute__(self, name):
            """As for ``Light``, but a public method stays a pytree, such as a user may pass."""
            found = object.__getattribute__(self, name)
            wraps = type(found) is types.MethodType and name[0] != "_"
            return eqx.Module.__getattribute__(self, name) if wraps else found

    def __check_init__(self) -> None:
        _enforce(self)

    def __repr__(self) -> str:
        return eqx.tree_pformat(jax.tree.map(_printable, self), short_arrays=False)

    def rules(self) -> Iterator[Rule]:
        """Extend this for rules that tie fields together, with operators rather than ``jnp``."""
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if (bounds := field.metadata.get("bounds")) is None:
                continue
            if hasattr(value, "_parameter"):  # its values over time, on a first axis
                ranks = tuple(rank + 1 for rank in bounds.ranks if rank < 2)
                bounds = dataclasses.replace(bounds, ranks=ranks)
                yield from bounds.rules(f"{field.name}.values", value._parameter)
            elif not isinstance(value, eqx.Module | None):
                yield from bounds.rules(field.name, value)


def _known(leaf: Any) -> Any:
    value = concrete(leaf)
    return leaf if value is None else value


def _printable(leaf: Any) -> Any:
    value = _known(leaf)
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


@broadcasting
def _enforce(module: Checked, advise: bool = True) -> None:
    rules = (rule for rule in jax.tree.map(_known, module).rules() if advise or not rule.advisory)
    apply_rules(rules, f"{type(module).__name__}: ")


def apply_rules(rules: Iterable[Rule], context: str = "") -> None:
    for rule in rules:
        holds, value = concrete(rule.holds), concrete(rule.value)
        if holds is None or value is None or holds.all():
            continue
        index = tuple(np.argwhere(~holds)[0].tolist())
        got = f"{rule.name}{list(index) if index else ''} = {value[index]:g}"
        if not rule.advisory:
            raise ValueError(f"{context}{rule.name} must be {rule.allowed}; got {got}")
        warn(f"{context}{got} is {rule.allowed}")


def checked_array(name: str, value: Numbers, **bounds: Any) -> Array:
    """A function's argument as a float array. A traced value out of bounds becomes NaN."""
    array = as_array(name, value)
    rules = Bounds(ranks=(array.ndim,), **bounds).rules(name, _known(array))
    if concrete(array) is None:
        return array * jnp.where(next(rules).holds, 1.0, jnp.nan)
    apply_rules(rules)
    return array


def _modules(tree: Any) -> Iterator[Checked]:
    for node in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Checked)):
        if isinstance(node, Checked):
            yield node
            if not node._holds_stacks:
                yield from _modules([getattr(node, f.name) for f in dataclasses.fields(node)])


def enforce_rules(tree: Any, *, advise: bool = True) -> None:
    """Raise or warn for each broken rule in the tree whose values are known."""
    for module in _modules(tree):
        _enforce(module, advise)


@contextlib.contextmanager
def blaming_edits(tree: Any) -> Iterator[None]:
    """An edit as a pytree may leave an unusable shape. If work fails, its own error comes first."""
    try:
        yield
    except (TypeError, ValueError, IndexError):
        enforce_rules(tree, advise=False)
        raise


def broken_rules(tree: Any) -> Array:
    """The ``Doubt`` bits for the broken rules in the tree. Works on traced values."""
    flags = jnp.int32(0)
    for module in _modules(tree):
        for rule in module.rules():
            doubt = Doubt.IMPLAUSIBLE_INPUT if rule.advisory else Doubt.INVALID_INPUT
            flags |= flag(doubt, ~jnp.all(rule.holds))
    return flags


def limits_of(tree: Any) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper limits that the rules set on each number in the tree, in order."""
    tree = jax.tree.map(lambda leaf: np.array(leaf, float), tree)
    rules = [rule for module in _modules(tree) for rule in module.rules()]
    ends = []
    for leaf in jax.tree.leaves(tree):
        own = [rule for rule in rules if rule.value is leaf]
        low = max((float(rule.low) for rule in own), default=-math.inf)
        high = min((float(rule.high) for rule in own), default=math.inf)
        ends += [(low, high)] * leaf.size
    low, high = np.transpose(ends)
    return low, high
