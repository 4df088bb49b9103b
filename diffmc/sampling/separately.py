"""Asking for a portfolio's parts to be run one by one."""

from collections.abc import Sequence

import equinox as eqx

from diffmc.core.inputs import check_type
from diffmc.sampling.problem import Recipe
from diffmc.sampling.sampler import Sampler


class Separately(eqx.Module):
    """Gives each of a ``Portfolio``'s products paths of its own, and adds up the results.

    Glasserman, Heidelberger and Shahabuddin (1999) propose it for long caps. A product gets paths
    in proportion to ``√(variance / cost)``. A portfolio within the portfolio stays together.

    Args:
        sampler: One for all, which is fitted to each product in turn, or a list with one for each.
    """

    sampler: Sampler | Recipe | tuple[Sampler | Recipe, ...]

    def __init__(self, sampler: Sampler | Recipe | Sequence[Sampler | Recipe]) -> None:
        self.sampler = tuple(sampler) if isinstance(sampler, Sequence) else sampler
        for one in self.sampler if isinstance(self.sampler, tuple) else [sampler]:
            check_type("sampler", one, (Sampler, Recipe), "a sampler, such as GHS(), or a list")

    def _for_each(self, count: int) -> tuple[Sampler | Recipe, ...]:
        each = self.sampler if isinstance(self.sampler, tuple) else (self.sampler,) * count
        if len(each) != count:
            raise ValueError(
                f"Separately needs one sampler, or one for each of the portfolio's {count} "
                f"products; got {len(each)}"
            )
        return each
