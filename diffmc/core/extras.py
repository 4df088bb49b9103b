"""Importing what only some users have installed."""

import importlib
from typing import Any


def optional(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}: pip install 'diffmc[{extra}]'") from error
