"""Fields that a released class has gained."""

import functools
import inspect
from typing import Any


def gained(field: Any, default: Any = None) -> Any:
    """With a default, for stored objects and for users' subclasses that do not set it."""
    field.default, field.kw_only = default, True
    return field


@functools.lru_cache(maxsize=1024)
def redeclares(kind: type, name: str) -> bool:
    """Whether a user's subclass has its own use for the name of a field that its base gained."""
    own = (base for base in kind.__mro__ if base.__module__.partition(".")[0] != "diffmc")
    return any(name in vars(base) or name in inspect.get_annotations(base) for base in own)
