"""Fields that a released class has gained."""

from typing import Any


def gained(field: Any, default: Any = None) -> Any:
    """With a default, for stored objects and for users' subclasses that do not set it."""
    field.default, field.kw_only = default, True
    return field
