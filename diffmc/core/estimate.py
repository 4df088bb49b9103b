"""A Monte Carlo result with its error."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from diffmc.core.doubts import Doubt, explained
from diffmc.core.inputs import concrete, hosted, placed
from diffmc.core.tables import as_frame, format_table, format_with_error


def interval_of(value: PyTree, stderr: PyTree, level: float, replicates: int) -> tuple[Any, Any]:
    """The lower and upper ends, by Student's law, each shaped like ``value``."""
    from scipy.special import stdtrit  # slow to import

    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}")
    width = float(stdtrit(replicates - 1, (1 + level) / 2))

    def end(factor: float) -> Any:
        return jax.tree.map(lambda x, e: placed(hosted(x) + factor * hosted(e)), value, stderr)

    return end(-width), end(width)


class Estimate(eqx.Module):
    """A mean and its standard error. All its arrays have one shape.

    Attributes:
        value: The estimate.
        stderr: Its standard error; infinite where nothing paid.
        flags: The ``Doubt`` bits that apply. They survive ``jit``.
        nonfinite: How many paths gave NaN or infinity.
        ess: The effective sample size ``(Σ|y|)² / Σy²`` of the weighted payoffs ``y``.
        tail_share: The largest path's share of ``Σy²``. Near 1, the error bar is unreliable.
        paths: How many paths ran.
        replicates: How many independent groups of paths the error comes from.
        labels: The names along the last axes, where there are any, as for a Hessian.
    """

    value: Array
    stderr: Array
    flags: Array
    nonfinite: Array
    ess: Array
    tail_share: Array
    _source: Array  # a hash of the key, by which `merge` knows runs that are not independent
    paths: int = eqx.field(static=True)
    replicates: int = eqx.field(static=True)
    labels: tuple[tuple[str, ...], ...] = eqx.field(static=True, default=(), kw_only=True)
    # The `_source` of each estimate that `merge` has pooled into this one, at any depth: one
    # number, or one for each entry where they differ, as they do under `vmap` over keys.
    _pooled: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=(), kw_only=True)
    # If the time steps were checked: the pilot's paths, and its sums of the bias, of its square and
    # of the bias allowed. With them `merge` judges the steps again.
    _step_pilot: tuple[Array, ...] | None = eqx.field(default=None, kw_only=True)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The confidence interval's two ends, by Student's t."""
        return interval_of(self.value, self.stderr, level, self.replicates)

    @property
    def doubtful(self) -> Array:
        """Whether any doubt applies, entry by entry."""
        return placed(hosted(self.flags) != 0)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts, in words."""
        return tuple(self._explain().values())

    def _explain(self) -> dict[Doubt, str]:
        flags, nonfinite = concrete(self.flags), concrete(self.nonfinite)
        if flags is None or nonfinite is None:
            raise TypeError("warnings cannot be read inside jit or vmap; use flags or doubtful")
        messages = explained(flags, nonfinite, self.paths)
        for doubt, text in messages.items():
            entries = np.argwhere(flags & doubt.value).tolist()
            if len(entries) < flags.size:
                more = f" and {len(entries) - 5} more" if len(entries) > 5 else ""
                messages[doubt] = f"at {', '.join(map(str, entries[:5]))}{more}: {text}"
        return messages

    def __float__(self) -> float:
        return float(self.value)

    def _names(self) -> list[str]:
        plain = np.ndim(self.value) - len(self.labels)

        def name(index: tuple[int, ...]) -> str:
            named = (axis[i] for axis, i in zip(self.labels, index[plain:], strict=True))
            return " ".join([str(list(index[:plain]))] * bool(plain) + [", ".join(named)]).strip()

        return [name(index) for index in np.ndindex(np.shape(self.value))]

    def to_frame(self) -> Any:
        """A pandas frame with a row for each entry, and the columns ``value`` and ``stderr``."""
        shape, plain = np.shape(self.value), np.ndim(self.value) - len(self.labels)
        axes = [*map(range, shape[:plain]), *self.labels] or [["price"]]
        return as_frame(axes, self.value, self.stderr)

    def __repr__(self) -> str:
        if not is_printable(self):
            return eqx.tree_pformat(self)
        rows = []
        columns = (
            np.asarray(x).ravel().tolist() for x in (self.value, self.stderr, *self.interval())
        )
        for name, value, error, *ends in zip(self._names(), *columns, strict=True):
            low, high = (format_with_error(end, error)[0] for end in ends)
            rows.append([name, *format_with_error(value, error), f"[{low}, {high}]"])
        table = format_table(["", "value", "stderr", "95% interval"], rows)
        return "\n".join([table, *footer(self.paths, self.warnings)])


def rearranged(estimate: Estimate, fn: Callable[[Any], Any]) -> Estimate:
    """With each array indexed or reshaped. Known ones are on the host, where nothing compiles."""
    return jax.tree.map(lambda x: placed(fn(hosted(x))), estimate)


def is_printable(result: eqx.Module) -> bool:
    """Whether a result holds numbers, rather than tracers, shapes or gradients of flags."""
    return all(
        isinstance(leaf, Array | np.ndarray | np.generic)
        and not isinstance(leaf, jax.core.Tracer)
        and leaf.dtype != jax.dtypes.float0
        for leaf in jax.tree.leaves(result)
    )


def footer(paths: int, warnings: tuple[str, ...]) -> list[str]:
    return [f"{paths:,} paths", *(f"warning: {message}" for message in warnings)]
