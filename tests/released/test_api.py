"""The public names and signatures, which every later release must keep.

``tests/api.txt`` lists those of commit 43a2baf, and ``api_0_2.txt`` the lines that 0.2.0 adds or
lengthens. Neither is ever edited. ``python -m tests.released.test_api`` prints the lines that are
in neither, from which a later release's file is made.
"""

import dataclasses
import enum
import functools
import hashlib
import inspect
import math
from pathlib import Path

import pytest

import diffmc as dm
from diffmc.core.bridges import Bridges
from diffmc.core.laws import Law
from diffmc.engine.compare import Trial
from diffmc.multilevel.result import Levels
from diffmc.risk.result import Sensitivities

pytestmark = pytest.mark.quick

TESTS = Path(__file__).parents[1]
FILES = [TESTS / "api.txt", *sorted(TESTS.glob("released/api_*.txt"))]
RELEASED = [line for path in FILES for line in path.read_text(encoding="utf-8").splitlines()]
MODULES = [dm, dm.analytic, dm.extend, dm.market, dm.plot]
# Users meet these, but do not make them.
RESULTS = [
    *(dm.Estimate, dm.Greeks, dm.Multilevel, dm.MultilevelStudy, dm.Calibration, dm.Comparison),
    *(dm.FittedSampler, dm.Integrand, dm.DiffmcWarning, dm.extend.TimeGrid, dm.extend.Stepping),
    *(dm.extend.Block, dm.extend.Space, dm.market.FittedSurface, dm.Exposure),
]
PARTS = {dm.FittedSampler: {"points", "rotations", "proposal"}}  # of types that are not public
UNNAMED = [Bridges, Law, Levels, Sensitivities, Trial]


def signature(function):
    own = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in own.parameters.values()]
    kept = [p for p in parameters if p.name not in ("self", "cls") and not p.name.startswith("_")]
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


@functools.cache
def public():
    named = [(f"{m.__name__}.{n}", getattr(m, n)) for m in MODULES for n in m.__all__]
    everything = named + [(kind.__name__, kind) for kind in UNNAMED]
    return [line for n, x in everything if not inspect.ismodule(x) for line in describe(n, x)]


def added():
    return [line for line in public() if line not in RELEASED]


def parsed(text):
    scope = {"inf": math.inf}
    exec(f"def function{text}: ...", scope)
    return inspect.signature(scope["function"])


def accepts(new, old):
    """Whether every call that suits the old signature means the same under the new one."""
    given = {name: name for name in old.parameters}
    in_order = [p.name for p in old.parameters.values() if p.kind is p.POSITIONAL_OR_KEYWORD]
    by_name = {name: name for name in given if name not in in_order}
    try:
        calls = new.bind(**given), new.bind(*in_order, **by_name)
    except TypeError:
        return False
    defaults = {p.name: p.default for p in old.parameters.values() if p.default is not p.empty}
    return all(call.arguments == given for call in calls) and all(
        new.parameters[name].default == value for name, value in defaults.items()
    )


def is_kept(line):
    name, bracket, rest = line.partition("(")
    if line in public() or " = " in line:
        return line in public()
    if bracket:
        found = [x.removeprefix(name) for x in public() if x.startswith(name + "(")]
        return bool(found) and accepts(parsed(found[0]), parsed(bracket + rest))
    name, _, attributes = line.partition(": ")
    modules = {module.__name__: module for module in MODULES}
    home, _, short = name.rpartition(".")
    kind = getattr(modules[home], short, None) if home else {k.__name__: k for k in UNNAMED}[name]
    return kind is not None and all(
        any(x in vars(base) or x in inspect.get_annotations(base) for base in kind.__mro__)
        for x in attributes.split(", ")
        if x
    )


def test_every_released_call_is_still_accepted():
    assert [line for line in RELEASED if not is_kept(line)] == []


@pytest.mark.parametrize(
    "new", ["(b, a=1, *, c=2)", "(a, b=2, *, c=2)", "(a, *, b=1, c=2)", "(a, b=1, *, c=2, d)"]
)
def test_a_broken_signature_would_be_noticed(new):
    old = parsed("(a, b=1, *, c=2)")
    assert accepts(parsed("(a, b=1, d=0, *, c=2, e=3)"), old)
    assert not accepts(parsed(new), old)


def test_nothing_has_become_public_by_accident():
    assert added() == []


@pytest.mark.parametrize(
    ("pattern", "digest"),
    [
        ("api.txt", "ef807976be6eea5a"),
        ("released/api_0_2.txt", "924bfc1fad45171b"),
        ("stored/format1.pickle", "a465fc4291e6658e"),
        ("stored/format1_fitted.pickle", "46734671ffbb199c"),
        ("released/manual/*.py", "80483da98bcfd041"),
    ],
)
def test_what_stands_for_a_release_is_unchanged(pattern, digest):
    contents = b"".join(path.read_bytes() for path in sorted(TESTS.glob(pattern)))
    assert hashlib.sha256(contents.replace(b"\r\n", b"\n")).hexdigest()[:16] == digest


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_everything_public_is_listed_and_documented(module):
    shown = {n for n, x in vars(module).items() if not (n.startswith("_") or inspect.ismodule(x))}
    assert module is dm.plot or shown <= set(module.__all__)
    assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []


if __name__ == "__main__":
    print("\n".join(added()))
