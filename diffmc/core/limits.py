"""Size limits. Anything larger is refused before memory is allocated."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

import jax

Tree = TypeVar("Tree")

# A path's index is one 32-bit word of the generator's counter. The margin below 2^32 leaves
# room for the padding of the last chunks, so that no index can wrap.
MAX_PATHS = 4_000_000_000
MAX_CHUNK = 65_536
MAX_STEPS = 100_000
MAX_DIM = 1_000_000
# The most numbers that `simulate` returns, and the most that a chunk of paths may hold at once.
MAX_STORED = 2**29
MAX_FOR_A_PATH = 2**25
MAX_CORRELATED = 4096
MAX_JOINED = 64  # models in one `Assets`, each of which is compiled separately
MAX_RATE_FACTORS = 32  # of a `HullWhite`, whose program has a term for each pair
# A table has a number for each pair from two sets, such as of dates. The host makes several copies
# of one, and a program few.
MAX_TABLE, MAX_COMPILED_TABLE = 2**25, 2**27
MAX_SMILE = 2**14  # quotes of one expiry
MAX_SAVED = 2**30  # bytes
# Pilots run in chunks this narrow. So do runs that hold much for a path, as adjoints do. Either
# way, a model may take it as a sign to favour quick compilation over speed.
PILOT_CHUNK = 128


def check_path_size(numbers: int) -> None:
    if numbers > MAX_FOR_A_PATH:
        raise ValueError(
            f"one path would hold {numbers:,} numbers; the limit is {MAX_FOR_A_PATH:,}. "
            "Use fewer steps, rates or products"
        )


def in_figures(count: float) -> str:
    return f"{count:,.0f}" if count < 1e15 else f"{count:.3g}"


def check_count(name: str, count: int, what: str, most: int) -> None:
    if count > most:
        raise ValueError(f"{name} must have at most {most:,} {what}; got {count:,}")


def check_table(rows: tuple[int, str], columns: tuple[float, str], most: int = MAX_TABLE) -> None:
    """Each side is a count, and what it counts."""
    if (size := rows[0] * columns[0]) > most:
        sides = " by ".join(f"{in_figures(count)} {what}" for count, what in (rows, columns))
        raise ValueError(f"{sides} need {in_figures(size)} numbers; the limit is {most:,}")


def bounded_schedules(schedules: Iterable[Tree]) -> Iterator[Tree]:
    """The same, counted as they are made, since many that each fit may not fit together."""
    size = 0
    for count, schedule in enumerate(schedules, 1):
        size += sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(schedule))
        if size > MAX_TABLE:
            raise ValueError(
                f"the dates and terms of the first {count:,} product(s) need {size:,} numbers; "
                f"the limit is {MAX_TABLE:,}"
            )
        yield schedule
