"""Matching pandas objects by their labels. Plain arrays and default indices go by position.

Each function returns what it was given, reordered, or raises an error that names the labels.
pandas is never imported: if the user has not imported it, nothing has labels.
"""

import contextlib
import math
import sys
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from diffmc.core.checked import Checked
from diffmc.core.inputs import Numbers

Labels = tuple[Hashable, ...]

BY_POSITION = "To match by position instead, pass .to_numpy()"
_SHOWN = 8


def _label(label: Any) -> Hashable:
    """A CSV file turns a frame's column labels into text, so a number equals its text."""
    if isinstance(label, tuple):
        return tuple(map(_label, label))
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, str) and any(map(str.isdigit, label)) and "_" not in label:
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                return _label(kind(label))
    if isinstance(label, float):
        return None if math.isnan(label) else float(f"{label:.12g}")
    return label


def axes_of(value: Any) -> list[Any]:
    """A pandas object's indices, one for each axis. Anything else has none."""
    pandas = sys.modules.get("pandas")
    return value.axes if pandas and isinstance(value, pandas.Series | pandas.DataFrame) else []


def listed(labels: Sequence[Hashable]) -> str:
    return f"[{', '.join(map(repr, labels[:_SHOWN]))}{', …' * (len(labels) > _SHOWN)}]"


class Axis(NamedTuple):
    """The labels along one axis of the argument ``name``. It has none if it is not from pandas."""

    name: str
    labels: Labels = ()

    @staticmethod
    def of(name: str, value: Any, axis: int = 0) -> "Axis":
        axes = axes_of(value)
        if axis >= len(axes):
            return Axis(name)
        if len(axes) == 2:
            name = f"the {('index', 'columns')[axis]} of {name}"
        labels = axes[axis].tolist()
        whole = axes[axis].dtype.kind in "iu"
        return Axis(name, tuple(labels)) if whole else Axis.of_labels(name, labels)

    @staticmethod
    def of_labels(name: str, labels: Sequence[Any]) -> "Axis":
        return Axis(name, tuple(map(_label, labels)))

    @property
    def is_labelled(self) -> bool:
        return any(label != i or not isinstance(label, int) for i, label in enumerate(self.labels))

    @property
    def remembered(self) -> Labels | None:
        return self.labels if self.is_labelled else None

    def permutes(self, other: "Axis") -> bool:
        """Whether the two have the same labels, each once."""
        mine, count = set(self.labels), len(self.labels)
        return 0 < count == len(other.labels) == len(mine) and mine == set(other.labels)

    def order_for(self, lead: "Axis") -> list[int] | None:
        """Where each of the lead's labels is on this axis; None if nothing needs to move."""
        if self.labels == lead.labels:
            return None
        if not (self.is_labelled and lead.is_labelled):
            # A default index beside a shuffled one may or may not have been reset on purpose.
            if self.permutes(lead):
                raise self.refusal(lead, "one is the default index and the other a shuffle of it")
            return None
        if not self.permutes(lead):
            raise self.refusal(lead, self._difference(lead))
        places = {label: i for i, label in enumerate(self.labels)}
        return [places[label] for label in lead.labels]

    def _difference(self, other: "Axis") -> str:
        for one, another in [(self, other), (other, self)]:
            known = set(another.labels)
            if extra := [label for label in one.labels if label not in known]:
                return f"{listed(extra)} is only in {one.name}"
        return "some are repeated"

    def refusal(self, other: "Axis", reason: str) -> ValueError:
        return ValueError(
            f"the labels of {self.name}, {listed(self.labels)}, do not match those of "
            f"{other.name}, {listed(other.labels)}: {reason}. {BY_POSITION}"
        )


def leading(first: Axis, *others: Axis) -> Axis:
    """The axis whose order all are to take: the first, or failing that one that has labels.

    If the first goes by position, the others must agree, or it could belong with any of them.
    """
    if first.is_labelled:
        return first
    lead = next((axis for axis in others if axis.is_labelled), first)
    for axis in (first, *others):
        if axis.order_for(lead):
            raise axis.refusal(lead, f"their orders differ, and {first.name} has no labels to say")
    return lead


def following(lead: Axis, name: str, value: Numbers, axis: int = 0) -> Numbers:
    """``value`` with one axis in the lead's order."""
    order = Axis.of(name, value, axis).order_for(lead)
    return value if order is None else value.take(order, axis=axis)


def aligned(**columns: Numbers) -> list[Numbers]:
    """Columns of one table, in the order of the first."""
    lead = leading(*(Axis.of(name, column) for name, column in columns.items()))
    return [following(lead, name, column) for name, column in columns.items()]


def check_same_order(**arguments: Numbers) -> None:
    """For arguments that broadcast. The result is a plain array, so it could not show a move."""
    for place in (1, 2):
        axes = [
            Axis.of(name, value, len(axes_of(value)) - place)
            for name, value in arguments.items()
            # The heading of a frame of one column says only what the column is.
            if len(axes_of(value)) >= place and (place, value.shape[1:]) != (1, (1,))
        ]
        longest = max((len(axis.labels) for axis in axes), default=0)
        axes = [axis for axis in axes if len(axis.labels) == longest]
        for i, axis in enumerate(axes):
            for earlier in axes[:i]:
                if axis.order_for(earlier):
                    raise axis.refusal(earlier, "their orders differ, so reindex one first")


def square(name: str, matrix: Numbers) -> tuple[Numbers, Axis]:
    """A matrix with the same labels, in the same order, on both axes; and those labels."""
    if len(axes_of(matrix)) != 2 or matrix.shape[0] != matrix.shape[1]:
        return matrix, Axis(name)
    lead = leading(Axis.of(name, matrix), Axis.of(name, matrix, 1))
    matrix = following(lead, name, matrix, 1)
    index = matrix.axes[0 if lead.labels == Axis.of(name, matrix).labels else 1]
    return matrix.set_axis(index).set_axis(index, axis=1), Axis(name, lead.labels)


def square_following(lead: Axis, name: str, matrix: Numbers) -> Numbers:
    """What ``square`` has returned, with both axes in the lead's order."""
    return following(lead, name, following(lead, name, matrix), 1)


def wherever_labelled(lead: Axis, name: str, tree: Any) -> Any:
    """A pytree of parameters of any meaning, in the lead's order on axes that use its labels."""

    def follow(leaf: Any) -> Any:
        for place in range(len(axes_of(leaf))):
            own = Axis.of(name, leaf, place).labels
            if lead.is_labelled and len(own) == len(lead.labels) and set(own) & set(lead.labels):
                leaf = following(lead, name, leaf, place)
        return leaf

    return jax.tree.map(follow, tree)


class Labelled(Checked):
    """Remembers the labels of the assets that its numbers are for, if they came with any."""

    _labels: Labels | None = eqx.field(static=True, default=None, kw_only=True)


def assets_of(name: str, value: Any) -> Axis:
    """The labels that a model, a product or one of their parts remembers."""
    return Axis(name, (value._labels or ()) if isinstance(value, Labelled) else ())


def check_edits(model: Checked, product: Any) -> None:
    """An edit as a pytree skips the constructor, so nothing has aligned what it has put in."""
    if "pandas" not in sys.modules:
        return
    examples = {type(leaf): leaf for leaf in jax.tree.leaves((model, product))}
    if not any(map(axes_of, examples.values())):
        return
    for part in jax.tree.leaves((model, product), lambda node: isinstance(node, Labelled)):
        own = assets_of(f"the {type(part).__name__}'s assets", part)
        lead = own if own.labels else assets_of("the model's assets", model)
        for leaf in jax.tree.leaves(part):
            for place in range(len(axes_of(leaf))):
                axis = Axis.of("an edited field", leaf, place)
                if set(axis.labels) & set(lead.labels) and axis.order_for(lead):
                    raise axis.refusal(lead, "their orders differ, so reindex it first")


class Reordered(eqx.Module):
    """Spots, with the place among the model's assets of each of a product's own."""

    spots: Any
    order: tuple[int, ...] = eqx.field(static=True)


def for_assets(name: str, product: Labelled, model: Checked, spots: Any) -> Any:
    """The observable ``spots``, such that ``in_own_order`` suits the product's field ``name``."""
    order = assets_of("the model's assets", model).order_for(assets_of(name, product))
    return spots if order is None else Reordered(spots, tuple(order))


def in_own_order(observed: Array | Reordered) -> Array:
    if isinstance(observed, Reordered):
        return observed.spots[..., np.array(observed.order)]
    return observed
