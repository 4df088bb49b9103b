"""Python values as JSON, and back. ``docs/compatibility.md`` describes the format."""

import base64
import datetime
import functools
import math
import struct
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from diffmc.core.doubts import Doubt
from diffmc.core.functions import UserFunction
from diffmc.core.labels import axes_of
from diffmc.storage.kind import Unknown
from diffmc.storage.kinds import KINDS

Json = Any

_NAMES = {kind.cls: name for name, kind in KINDS.items()}


def _pandas() -> Any:
    import pandas  # optional, and needed only for its own labels

    return pandas


# What is stored as one JSON value: its class, how it is written, and how it is read.
_SCALARS: dict[str, tuple[type | str, Callable[[Any], Json], Callable[[Json], Any]]] = {
    "float": (
        float,
        lambda x: struct.pack(">d", x).hex(),
        lambda text: struct.unpack(">d", int(text, 16).to_bytes(8))[0],
    ),
    "Doubt": (Doubt, int, Doubt),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "datetime": (datetime.datetime, str, datetime.datetime.fromisoformat),
    "timestamp": ("Timestamp", str, lambda text: _pandas().Timestamp(text)),
    "timedelta": ("Timedelta", str, lambda text: _pandas().Timedelta(text)),
    "period": ("Period", lambda x: [str(x), x.freqstr], lambda pair: _pandas().Period(*pair)),
}


def _is_portable(dtype: np.dtype) -> bool:
    """Objects are pointers, and a long double differs between machines."""
    return dtype.kind in "biufcUSMm" and dtype.char not in "gG"


def _array_record(value: Any, where: str) -> dict[str, Json]:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        words = _array_record(jax.random.key_data(value), where)
        return words | {"is": "key", "generator": str(jax.random.key_impl(value))}
    array = np.asarray(value)
    if not _is_portable(array.dtype):
        raise TypeError(
            f"{where} cannot be saved: an array must hold NumPy's numbers, strings or dates; got "
            f"dtype {array.dtype}"
        )
    array = array.astype(array.dtype.newbyteorder("<"))
    name = "jax" if isinstance(value, jax.Array) else "numpy"
    return {
        "is": "numpy scalar" if isinstance(value, np.generic) else name,
        "dtype": array.dtype.str,
        "shape": list(array.shape),
        "data": base64.b64encode(array.tobytes()).decode(),
    }


def _array(record: dict[str, Json], rounded: set[str]) -> Any:
    if not _is_portable(dtype := np.dtype(record["dtype"])):
        raise ValueError(f"an array has the dtype {dtype}")
    flat = np.frombuffer(base64.b64decode(record["data"], validate=True), dtype)
    array = flat.reshape(record["shape"]).astype(dtype.newbyteorder("="))
    if record["is"] == "key":
        return jax.random.wrap_key_data(jnp.asarray(array), impl=record["generator"])
    if record["is"] != "jax":
        return array if record["is"] == "numpy" else array[()]
    if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
        rounded.add(array.dtype.name)
    return jnp.asarray(array)


def _refusal(value: Any, where: str) -> TypeError:
    if axes_of(value):
        return TypeError(
            f"{where} cannot be saved: it is a pandas {type(value).__name__}. Pass .to_numpy() or "
            ".to_dict(), or use pickle"
        )
    holder = ""
    if type(value).__module__.startswith("diffmc."):  # a `Payoff`, say: the function is to blame
        parts = jax.tree.leaves(value, lambda node: isinstance(node, UserFunction))
        if function := next((x for x in parts if isinstance(x, UserFunction)), None):
            holder = "" if function is value else f"a {type(value).__name__} that holds "
            value = function.unwrap()
    while isinstance(value, functools.partial):
        value = value.func
    if callable(value) and hasattr(value, "__name__"):
        what = f"the {'class' if isinstance(value, type) else 'function'} {value.__name__}"
    else:
        what = f"an object of the class {type(value).__name__}"
    return TypeError(
        f"{where} cannot be saved: it is {holder}{what}. A file holds diffmc's own objects, plain "
        "values, lists, tuples and dicts, and no code. To store others, use pickle"
    )


def encoded(value: Any, where: str) -> Json:
    """``where`` names the value in errors. Types must match exactly, as a subclass is code."""
    cls = type(value)
    if value is None or cls in (bool, int, str) or (cls is float and math.isfinite(value)):
        return value
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{where} cannot be saved: it is traced. Save outside jit, grad and vmap")
    if cls is np.ndarray or isinstance(value, jax.Array | np.generic):
        return _array_record(value, where)
    if cls in (list, tuple):
        items = [encoded(item, f"{where}[{i}]") for i, item in enumerate(value)]
        return items if cls is list else {"is": "tuple", "items": items}
    if cls is dict:
        pairs = [
            [encoded(key, f"a key of {where}"), encoded(item, f"{where}[{key!r}]")]
            for key, item in value.items()
        ]
        return {"is": "dict", "items": pairs}
    if cls in _NAMES:
        kind = KINDS[_NAMES[cls]]
        values = kind.values_of(value)
        fields = {name: encoded(item, f"{where}.{name}") for name, item in values.items()}
        marks = {"verbatim": True} if kind.is_verbatim(value) else {}
        return {"is": _NAMES[cls], **marks, "fields": fields}
    for name, (own, write, _) in _SCALARS.items():
        if cls is (getattr(sys.modules.get("pandas"), own, None) if isinstance(own, str) else own):
            return {"is": name, "value": write(value)}
    raise _refusal(value, where)


def decoded(record: Json, rounded: set[str]) -> Any:
    """``rounded`` collects the dtypes that JAX has narrowed."""
    if isinstance(record, list):
        return [decoded(item, rounded) for item in record]
    if not isinstance(record, dict):
        return record
    name = record["is"]
    if name in ("tuple", "dict"):
        return (tuple if name == "tuple" else dict)(decoded(record["items"], rounded))
    if name in ("jax", "key", "numpy", "numpy scalar"):
        return _array(record, rounded)
    if name in _SCALARS:
        return _SCALARS[name][2](record["value"])
    if name not in KINDS:
        raise Unknown(f"a {name!r}")
    kind, fields = KINDS[name], record["fields"]
    if extra := fields.keys() - kind.attributes.keys():
        raise Unknown(f"a {name!r} with the field {min(extra)!r}")
    values = {**kind.added, **{field: decoded(item, rounded) for field, item in fields.items()}}
    if missing := kind.attributes.keys() - values.keys():
        raise ValueError(f"a {name!r} lacks its field {min(missing)!r}")
    return kind.built(values, record.get("verbatim", False))
