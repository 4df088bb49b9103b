"""Released pickles name classes where they used to be."""

import collections
import dataclasses
import pickle
from pathlib import Path

import equinox as eqx
import jax
import pytest

import diffmc as dm
from diffmc.storage.pickles import MOVED
from tests import helpers

pytestmark = pytest.mark.quick
# The paths, at commit 43a2baf, of all public classes and functions and of the classes inside them.
RELEASED = Path(__file__).with_name("format1_names.txt").read_text().split()


def unpickled(path):
    return pickle.loads("c{}\n{}\n.".format(*path.rsplit(".", 1)).encode())


@pytest.mark.parametrize("path", RELEASED)
def test_every_released_path_leads_to_its_class(path):
    """If not, it needs a row in ``MOVED``."""
    found, name = unpickled(path), path.rpartition(".")[2]
    if path in MOVED:
        assert found is unpickled(MOVED[path]), "something else has taken the old path"
    else:
        assert f"{found.__module__}.{name}" == path, "it only happens to be imported there"
    homes = [home for home in (dm, dm.analytic, dm.extend, dm.plot) if name in home.__all__]
    assert not homes or any(getattr(home, name) is found for home in homes)


def test_every_row_is_for_a_released_path():
    assert set(MOVED) <= set(RELEASED)


@pytest.mark.parametrize(
    "old", ["diffmc.core.curve", "diffmc.core.gone", "diffmc.gone.too", "diffmc.core.curve.gone"]
)
def test_a_row_serves_a_module_that_has_lost_a_class_or_has_gone(old):
    # The rows join the table as diffmc is first imported, which unpickling alone brings about.
    code = f"""
        import importlib.machinery, pickle, sys

        class Loader(importlib.machinery.SourceFileLoader):
            def exec_module(self, module):
                super().exec_module(module)
                module.MOVED["{old}.Call"] = "diffmc.European"
                module.MOVED["{old}.Run"] = "types.SimpleNamespace"

        class Finder:
            def find_spec(name, path, target=None):
                if name == "diffmc.storage.pickles":
                    spec = importlib.machinery.PathFinder.find_spec(name, path)
                    spec.loader = Loader(name, spec.origin)
                    return spec

        sys.meta_path.insert(0, Finder)
        call = pickle.loads(b"c{old}\\nCall\\n.")
        run = pickle.loads(b"c{old}\\nRun\\n)\\x81(Vkey\\nI7\\ndb.")
        import diffmc
        print(call is diffmc.European, run.key, hasattr(sys.modules["{old}"], "Put"))
    """
    assert helpers.fresh_python(code).split() == ["True", "7", "False"]


def test_format_1_loads_in_a_process_that_has_not_imported_diffmc():
    code = """
        import pickle
        stored = pickle.load(open("tests/stored/format1_fitted.pickle", "rb"))
        option, price = stored["policies"]["own basis"]
        print(option.basis.unwrap().__name__, option.policy.carry, vars(price)["_pooled"])
    """
    assert helpers.fresh_python(code).split() == ["quadratic", "None", "()"]


def test_a_module_inside_a_callable_survives():
    """The file is a pickle of this very ``Payoff``, from commit 43a2baf."""
    model = helpers.black_scholes()
    payoff = dm.Payoff(jax.tree_util.Partial(max, model), [1])
    for data in (
        Path(__file__).with_name("format1_callable.pickle").read_bytes(),
        pickle.dumps(payoff),
    ):
        assert eqx.tree_equal(pickle.loads(data).fn.unwrap().args[0], model)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Terms:
    level: float
    name: str = dataclasses.field(metadata={"static": True})


class Scaled(eqx.Module):
    parts: tuple

    def pay(self, spots):
        return spots


def test_a_callable_keeps_its_structure_whatever_it_holds():
    parts = Terms(1.0, "a"), dm.extend.Layout(2, 1), {"b": [None]}, collections.OrderedDict(c=1.0)
    method = Scaled((*parts, collections.defaultdict(list, d=1.0))).pay
    payoff = dm.Payoff(method, [1])
    assert eqx.tree_equal(pickle.loads(pickle.dumps(payoff)).fn.unwrap(), payoff.fn.unwrap())
