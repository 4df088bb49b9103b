"""A list's items, each on its own time steps, as if it were priced alone."""

import collections
import math
from collections.abc import Callable, Sequence

import numpy as np

from diffmc.engine.programs.host import progress_bar, timer, until_interrupted
from diffmc.engine.run.grow import Goal
from diffmc.engine.run.pooling import side_by_side
from diffmc.engine.run.tally import Found

Item = Callable[[int], Found]  # from a count of paths

_DOUBLINGS = 3  # at most, from one of an item's runs to the next


def one_by_one(
    items: Sequence[Item], paths: int, goal: Goal | None, fields: np.ndarray | None
) -> Found:
    """Items that miss the goal take turns to run again, so that a time budget serves them all."""
    is_late = timer(math.inf if goal is None else goal.max_seconds)
    each = [item(paths) for item in items]
    if goal is not None:
        waiting = collections.deque((i, paths) for i in range(len(items)))
        with progress_bar(goal.progress, " runs") as bar, until_interrupted():
            while waiting and not is_late():
                i, done = waiting.popleft()
                worst, room = goal.marked(each[i], fields)[1], goal.max_paths // done
                if worst > 1 and room > 1:
                    wanted = math.ceil(min(2 * math.log2(worst), _DOUBLINGS))
                    more = done << min(wanted, room.bit_length() - 1)
                    each[i] = items[i](more)
                    waiting.append((i, more))
                    bar.update()
        each = [goal.marked(found, fields)[0] for found in each]
    return {name: side_by_side([found[name] for found in each]) for name in each[0]}
