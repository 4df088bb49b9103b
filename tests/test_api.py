"""The public names and signatures, which every later release must keep.

``python -m tests.test_api`` prints them. ``api.txt`` may gain lines, and keywords with defaults.
Nothing in it may be taken away, renamed or reordered.
"""

import dataclasses
import enum
import inspect
from pathlib import Path

import pytest

import diffmc as dm
from diffmc.core.bridges import Bridges
from diffmc.core.laws import Law
from diffmc.engine.compare import Trial
from diffmc.multilevel.result import Levels
from diffmc.risk.result import Sensitivities

pytestmark = pytest.mark.quick

MODULES = [dm, dm.analytic, dm.extend, dm.plot]
# Users meet these, but do not make them.
RESULTS = [
    *(dm.Estimate, dm.Greeks, dm.Multilevel, dm.MultilevelStudy, dm.Calibration, dm.Comparison),
    *(dm.FittedSampler, dm.Integrand, dm.DiffmcWarning, dm.extend.TimeGrid, dm.extend.Stepping),
    *(dm.extend.Block, dm.extend.Space),
]
PARTS = {dm.FittedSampler: {"points", "rotations", "proposal"}}  # of types that are not public
UNNAMED = [Bridges, Law, Levels, Sensitivities, Trial]


def signature(function):
    own = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in own.parameters.values()]
    kept = [p for p in parameters if p.name not in ("self", "cls")]
    return str(own.replace(parameters=kept, return_annotation=own.empty))


def members(kind):
    """Those that the class has from diffmc, and not from a class that is listed itself."""
    listed = {*map(dm.extend.__getattribute__, dm.extend.__all__), dm.Estimate} - {kind}
    inherited = {base for other in listed & set(kind.__mro__) for base in other.__mro__}
    own = [b for b in kind.__mro__ if b.__module__.startswith("diffmc") and b not in inherited]
    taken = {name for base in inherited for name in vars(base)}
    names = {name for base in own for name in [*vars(base), *inspect.get_annotations(base)]}
    return sorted(
        name for name in names - taken - PARTS.get(kind, set()) if not name.startswith("_")
    )


def describe(name, value):
    if not inspect.isclass(value):
        return [name + signature(value)]
    if issubclass(value, enum.Enum):
        return [f"{name}.{member.name} = {member.value}" for member in value]
    made = value.__init__ if dataclasses.is_dataclass(value) else value
    lines, attributes = [name + ("" if value in RESULTS + UNNAMED else signature(made))], []
    for member in members(value):
        found = getattr(value, member, None)
        if inspect.isroutine(found):
            lines.append(f"{name}.{member}{signature(found)}")
        elif value not in (Bridges, Law):  # a product may only call their methods
            attributes.append(member)
    return lines + [f"{name}: {', '.join(attributes)}"] * bool(attributes)


def public():
    named = [(f"{m.__name__}.{n}", getattr(m, n)) for m in MODULES for n in m.__all__]
    everything = named + [(kind.__name__, kind) for kind in UNNAMED]
    return [line for n, x in everything if not inspect.ismodule(x) for line in describe(n, x)]


def test_the_public_names_and_signatures_are_the_pinned_ones():
    pinned = Path(__file__).with_name("api.txt").read_text(encoding="utf-8").splitlines()
    assert public() == pinned


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_everything_public_is_listed_and_documented(module):
    shown = {n for n, x in vars(module).items() if not (n.startswith("_") or inspect.ismodule(x))}
    assert module is dm.plot or shown <= set(module.__all__)
    assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []


if __name__ == "__main__":
    print("\n".join(public()))
