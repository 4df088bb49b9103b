"""Tables of values with their errors, as plain text or as pandas frames."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from diffmc.core.extras import optional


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


def as_frame(axes: Sequence[Sequence[Any]], value: Any, stderr: Any) -> Any:
    pd = optional("pandas", "pandas", "to_frame")
    index = pd.MultiIndex.from_product(axes) if len(axes) > 1 else pd.Index(axes[0])
    return pd.DataFrame({"value": np.ravel(value), "stderr": np.ravel(stderr)}, index=index)


def labels(tree: Any, prefix: str = "") -> list[str]:
    """A name for each number in a pytree, as it is reached: ``forwards[3]``, ``rate.rates[0]``."""
    return [
        (prefix + jax.tree_util.keystr(path)).lstrip(".") + str(list(index) if index else "")
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(np.shape(leaf))
    ]


def labelled(tree: Any, prefix: str = "") -> Iterator[tuple[str, float]]:
    values = (float(x) for leaf in jax.tree.leaves(tree) for x in np.ravel(leaf))
    return zip(labels(tree, prefix), values, strict=True)
