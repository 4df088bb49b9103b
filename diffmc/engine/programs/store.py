"""The one owner of compiled programs. It frees those that were used least recently."""

import collections
import contextlib
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

_CAPACITY = 96  # a program takes 5 to 20 MB
_ALWAYS_KEPT = 16  # more than any one call needs at a time
# A program takes hundreds of memory maps, and by default Linux ends a process at 65,530.
_MOST_MAPS = 40_000
_MAPS = Path("/proc/self/maps")


def _memory_maps() -> int:
    with contextlib.suppress(OSError):
        return _MAPS.read_bytes().count(b"\n")
    return 0


class Store:
    """JAX frees an executable with the last reference to its jitted function, which is here."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self._lock:
            if (found := self._entries.get(key)) is not None:
                self._entries.move_to_end(found[0])  # the stored key is found by its identity
                return found[1]
            self._keep(self.capacity - 1)
            if _memory_maps() > _MOST_MAPS:
                self._keep(max(len(self._entries) * 3 // 4, _ALWAYS_KEPT))
            self._entries[key] = key, (entry := make())
            return entry

    def _keep(self, count: int) -> None:
        while len(self._entries) > count:
            self._entries.popitem(last=False)


PROGRAMS = Store(_CAPACITY)
