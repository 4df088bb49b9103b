"""The numbers of a model and a product, laid out as one vector and chosen by name."""

import difflib
import re
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from diffmc.core.inputs import check_type
from diffmc.core.tables import labels


def parameter_labels(subject: tuple[Any, ...]) -> tuple[str, ...]:
    """``subject`` is the model, and perhaps the product."""
    return tuple(
        label
        for part, prefix in zip(subject, ("", "terms"), strict=False)
        for label in labels(part, prefix)
    )


def field_numbers(subject: Any) -> np.ndarray:
    """For each number, which of the arrays it is in."""
    sizes = [np.size(leaf) for leaf in jax.tree.leaves(subject)]
    return np.repeat(np.arange(len(sizes)), sizes)


def _plain(label: str) -> str:
    return re.sub(r"\[['\"](.*?)['\"]\]", r".\1", label).replace(" ", "").lstrip(".")


def chosen(name: str, wanted: str | Iterable[str], known: Sequence[str]) -> np.ndarray:
    """The positions of the numbers in some fields, such as ``"spot"`` or ``"forwards[3]"``."""
    check_type(name, wanted, Iterable, "a field's name or a list of names")
    plain, found = [_plain(label) for label in known], []
    for field in [wanted] if isinstance(wanted, str) else wanted:
        check_type(f"each entry of {name}", field, str, "a field's name")
        start = _plain(field)
        prefixes = (start + ".", start + "[", *([start[:-1] + ","] if start.endswith("]") else []))
        hits = [i for i, label in enumerate(plain) if label == start or label.startswith(prefixes)]
        if not hits:
            fields = list(dict.fromkeys(re.sub(r"\[[\d,]+\]$", "", label) for label in plain))
            close = difflib.get_close_matches(field, fields, n=1)
            hint = f". Did you mean {close[0]!r}?" if close and close[0] != field else ""
            listed = ", ".join(fields[:20]) + ", …" * (len(fields) > 20)
            raise ValueError(f"{name} must name fields among {listed}; got {field!r}{hint}")
        found += hits
    if not found or len(set(found)) < len(found):
        raise ValueError(f"{name} must name one or more fields, each once; got {wanted!r}")
    return np.array(found)
