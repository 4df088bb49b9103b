"""Plain-text tables of values with their errors."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np


def format_with_error(value: float, error: float) -> tuple[str, str]:
    """The error to two significant digits, and the value to the same decimal place."""
    if not (math.isfinite(value) and 1e-9 * abs(value) < error < math.inf):
        return f"{value + 0.0:.10g}", f"{error:.2g}"
    place = math.floor(math.log10(error)) - 1
    if place >= -9 and max(abs(value), error) < 1e12:
        return f"{value:.{max(-place, 0)}f}", f"{error:.{max(-place, 0)}f}"
    digits = math.floor(math.log10(max(abs(value), error))) - place
    return f"{value:.{digits}e}", f"{error:.1e}"


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The first column is aligned left and the others right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]

    def line(cells: Sequence[str]) -> str:
        right = (cell.rjust(width) for cell, width in zip(cells[1:], widths[1:], strict=True))
        return "  ".join([cells[0].ljust(widths[0]), *right]).rstrip()

    return "\n".join(map(line, [header, *rows]))


def labelled(tree: Any, prefix: str = "") -> Iterator[tuple[str, float]]:
    """Every number in a pytree, named as it is reached: ``forwards[3]``, ``rate.rates[0]``."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = (prefix + jax.tree_util.keystr(path)).lstrip(".")
        for index, value in np.ndenumerate(np.asarray(leaf)):
            yield f"{name}{list(index) if index else ''}", float(value)
