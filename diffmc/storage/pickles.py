"""Format 1: what lets plain ``pickle`` load the objects of earlier releases.

A pickle holds the path of each class and the attributes of each object. ``MOVED`` mends the paths
and ``UPGRADES`` the attributes. Unpickling any class imports ``diffmc``, which installs both.
"""

import dataclasses
import importlib.machinery
import importlib.util
import sys
import types
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from diffmc.core.estimate import Estimate
from diffmc.core.functions import UserFunction
from diffmc.core.labels import Labelled
from diffmc.core.observables import OfAsset
from diffmc.exercise.bermudan import Bermudan
from diffmc.exercise.regressions import Regression
from diffmc.exercise.stopping import Policy
from diffmc.models.equity import AssetModel
from diffmc.models.libor import LiborMarketModel
from diffmc.products.autocallable import Autocallable
from diffmc.products.floating import Floating
from diffmc.products.single import OnOneAsset
from diffmc.products.swaption import Swaption
from diffmc.sampling.ghs import GHS
from diffmc.sampling.lsis import LSIS
from diffmc.storage.kind import Values

# From a released path to today's. For a public name, give that: "diffmc.Heston" never moves again.
# A class that has gone can become a "types.SimpleNamespace", for its holder's upgrade to read.
MOVED = {
    "diffmc.core.functions.Same": "diffmc.core.jaxprs.Same",
    "diffmc.core.jumps.indicator": "diffmc.core.breaks.indicator",
    "diffmc.core.jumps.linear_indicator": "diffmc.core.breaks.linear_indicator",
    "diffmc.core.jumps.positive": "diffmc.core.breaks.positive",
    "diffmc.core.jumps.smooth_positive": "diffmc.core.breaks.smooth_positive",
    "diffmc.engine.controls.Control": "diffmc.engine.fit.controls.Control",
    "diffmc.engine.controls.Twin": "diffmc.engine.fit.controls.Twin",
    "diffmc.engine.controls.Underlying": "diffmc.engine.fit.controls.Underlying",
    "diffmc.engine.fit.fit": "diffmc.engine.fit.samplers.fit",
    "diffmc.engine.integrand.Discounted": "diffmc.engine.plan.contract.Discounted",
    "diffmc.engine.integrand.integrand": "diffmc.engine.plan.contract.integrand",
    "diffmc.engine.run.Run": "diffmc.engine.run.run.Run",
    "diffmc.products.bermudan.Bermudan": "diffmc.exercise.bermudan.Bermudan",
    "diffmc.products.bermudan.Policy": "diffmc.exercise.stopping.Policy",
}

_OWN_PERIODS: Values = dict.fromkeys(["float_period", "day_count", "today"])
_FLOATING = _OWN_PERIODS | {"compounded": False, "past": None, "accrued": None}
_NOTE: Values = {"non_call": None, "lag": 0.0}
# Fields that the first release did not have, and their values in what it stored.
_GAINED: Values = {"_labels": None, "_pooled": (), "asset": None, "rate_correlation": None}
_GAINED |= _FLOATING | _NOTE | {"vol_scales": None, "notice": 0.0}
# Equinox marks what a module lacks with one object, of which a pickle brings back only a copy.
_ABSENT = jax.tree.structure(eqx.Module()).node_data()[1][0]  # type: ignore[attr-defined]


def _structure(old: Any) -> Any:
    """A user's callable is stored flat, so the modules inside it get no upgrade of their own."""
    if (node := old.node_data()) is None:
        return old
    (cls, static), children = node, list(map(_structure, old.children()))
    if issubclass(cls, eqx.Module):
        static = [_ABSENT if type(x) is type(_ABSENT) else x for x in static]
        names = [field.name for field in dataclasses.fields(cls) if field.metadata.get("static")]
        for place, name in enumerate(names, 1):
            if name in _GAINED and len(static) <= len(names):
                static.insert(place, _GAINED[name])
        node = cls, tuple(static)
        names = [x.name for x in dataclasses.fields(cls) if not x.metadata.get("static")]
        for place, name in enumerate(names):
            if name in _GAINED and len(children) < len(names):
                children.insert(place, jax.tree.structure(None))
    return old.from_node_data_and_children(jax.tree_util.default_registry, node, children)


def _function(state: Values) -> Values:
    if not isinstance(state["structure"], jax.tree_util.PyTreeDef):  # a trace that is being copied
        return state
    return state | {"structure": _structure(state["structure"])}


def _policy(state: Values) -> Values:
    if "rules" not in state:  # the first release stored just a regression for each date
        state = {"rules": Regression(**state), "carry": None, "poor": np.zeros(())}
    return {"corrected": None} | state


# From the attributes that any release stored, this one included, to today's. Subclasses inherit.
UPGRADES: dict[type, Callable[[Values], Values]] = {
    Estimate: lambda state: {"_pooled": (), "_step_pilot": None} | state,
    GHS: lambda state: {"_span": None} | state,
    LSIS: lambda state: {"_span": None, "search": True} | state,
    AssetModel: lambda state: {"rate_correlation": None} | state,
    LiborMarketModel: lambda state: {"vol_scales": None} | state,
    Autocallable: lambda state: _NOTE | state,
    Bermudan: lambda state: {"notice": 0.0} | state,
    Floating: lambda state: _FLOATING | state,
    Swaption: lambda state: _OWN_PERIODS | state,
    OfAsset: lambda state: {"asset": None} | state,
    OnOneAsset: lambda state: {"asset": None} | state,
    Labelled: lambda state: {"_labels": None} | state,
    Policy: _policy,
    UserFunction: _function,
}


def _module(name: str) -> types.ModuleType:
    """The module, or an empty stand-in if it has gone."""
    if parent := name.rpartition(".")[0]:
        _module(parent)
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
    stand_in = importlib.util.module_from_spec(importlib.machinery.ModuleSpec(name, None))
    return sys.modules.setdefault(name, stand_in)


def redirect(moved: Mapping[str, str]) -> None:
    """Make each old module answer for the names that it has lost."""

    def answer_for(module: str) -> Callable[[str], Any]:
        def find(name: str) -> Any:
            if (path := moved.get(f"{module}.{name}")) is None:
                raise AttributeError(f"module {module!r} has no attribute {name!r}")
            home, _, name = path.rpartition(".")
            return getattr(importlib.import_module(home), name)

        return find

    for module in {path.rpartition(".")[0] for path in moved}:
        vars(_module(module))["__getattr__"] = answer_for(module)


def install() -> None:
    def restore(thing: Any, state: Values) -> None:
        # A class that has a property in place of a gained field must not gain it.
        own = {*state, *(field.name for field in dataclasses.fields(thing))}
        for cls in type(thing).__mro__:
            state = UPGRADES[cls](state) if cls in UPGRADES else state
        vars(thing).update({name: x for name, x in state.items() if name in own})

    redirect(MOVED)
    for cls in UPGRADES:
        cls.__setstate__ = restore  # type: ignore[attr-defined]
