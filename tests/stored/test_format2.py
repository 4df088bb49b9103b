"""What ``save`` stored must keep loading, and the format must know every class and field."""

import dataclasses
import functools
import hashlib
import inspect
import json
import re
import struct
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import diffmc as dm
from diffmc.sampling.points import FirstSteps
from diffmc.sampling.proposals import Proposal
from diffmc.sampling.rotations import Bisections, Rotation
from diffmc.storage.kind import Constructed, Rebuilt
from diffmc.storage.kinds import KINDS
from tests import helpers
from tests.helpers import assert_agrees
from tests.stored import (
    composed,
    exercise,
    fitted,
    format2,
    market,
    rates,
    release_0_2,
    samples,
    stochastic_vols,
)

pytestmark = pytest.mark.quick
SAMPLE = Path(__file__).with_name("format2.json")
SAMPLES = sorted(SAMPLE.parent.glob("format2*.json"))
RELEASE = SAMPLE.with_name("format2_release_0_2.json")
DIGESTS = {
    "format2.json": "b67e1de59e956a39",
    "format2_composed.json": "c2ac13d74c167d95",
    "format2_exercise.json": "a9ae352db87fbf62",
    "format2_leverage.json": "6e3680e718bd1a7a",
    "format2_market.json": "e68dc686ab58565a",
    "format2_rates.json": "f5d1e0d63db2f440",
    "format2_release_0_2.json": "7c8558ab778afbdc",
    "format2_separately.json": "be687a046aa68b29",
    "format2_stochastic_vols.json": "10098deb6e007ead",
}
CALL = dm.European(100, 1)


def bits(x):
    """Plain data that is equal only if all types, attributes, dtypes and bits are."""
    if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        return str(x.dtype), bits(jax.random.key_data(x))
    if isinstance(x, jax.Array | np.ndarray | np.generic):
        return type(x), x.dtype, x.shape, np.asarray(x).tobytes()
    if isinstance(x, float):
        return struct.pack("d", x)
    if dataclasses.is_dataclass(type(x)):
        return type(x), {f.name: bits(getattr(x, f.name)) for f in dataclasses.fields(x)}
    if isinstance(x, list | tuple | dict):
        return type(x), [bits(item) for item in (x.items() if isinstance(x, dict) else x)]
    return type(x), x


def assert_same(actual, expected):
    assert bits(actual) == bits(expected)
    if not isinstance(expected, dict):  # JAX cannot sort keys of mixed types
        assert jax.tree.structure(actual) == jax.tree.structure(expected)


@pytest.fixture(scope="module")
def stored():
    return dm.load(SAMPLE)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "thing.json"


@pytest.fixture
def copied(path):
    def copied(thing):
        dm.save(path, thing)
        return dm.load(path)

    return copied


def records(file):
    """Every JSON object in it, with the inner ones first."""
    found = []
    json.loads(file.read_text(), object_hook=lambda x: found.append(x) or x)
    return found


def leaves(file):
    """Each plain value in its contents, by its place. Saving is free to change what is verbatim."""
    contents = json.loads(file.read_text())["contents"]
    pairs = jax.tree.leaves_with_path(contents, is_leaf=lambda x: x in (None, []))
    places = {jax.tree_util.keystr(place): value for place, value in pairs}
    return {place: x for place, x in places.items() if not place.endswith("['verbatim']")}


def test_the_stored_samples_are_unchanged():
    assert {x.name: hashlib.sha256(x.read_bytes()).hexdigest()[:16] for x in SAMPLES} == DIGESTS


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.stem)
def test_a_stored_sample_opens_whole(path, sample):
    """Saved again, it has all that it had, beside any fields that its classes have gained."""
    dm.save(path, dm.load(sample))
    before, after = leaves(sample), leaves(path)
    assert [place for place, x in before.items() if after.get(place, ...) != x] == []


@pytest.mark.parametrize("name", ["released", "inputs", "parts", "plain"])
def test_what_was_stored_and_what_is_saved_now_come_back_equal(stored, copied, name):
    things = getattr(format2, name)()
    assert_same(copied(things), things)
    assert_same(stored[name], things)


def test_a_sampler_for_each_part_comes_back_equal(copied):
    things = [dm.Separately(dm.GHS(stratify="drift")), dm.Separately([dm.Plain(), dm.Tilt(0.5)])]
    assert_same(copied(things), things)
    assert_same(dm.load(SAMPLE.with_name("format2_separately.json")), things)


def test_composed_models_come_back_equal(copied):
    things = composed.things()
    assert_same(copied(things), things)
    assert_same(dm.load(SAMPLE.with_name("format2_composed.json")), things)


def test_rate_models_and_products_come_back_equal(copied):
    assert_same(copied(rates.things()), rates.things())
    assert_same(dm.load(SAMPLE.with_name("format2_rates.json")), rates.things())


def test_sabr_and_rough_bergomi_come_back_equal(copied):
    things = stochastic_vols.things()
    assert_same(copied(things), things)
    assert_same(dm.load(SAMPLE.with_name("format2_stochastic_vols.json")), things)


def test_products_with_exercise_and_a_profile_come_back_equal(copied):
    stored, things = dm.load(SAMPLE.with_name("format2_exercise.json")), exercise.things()
    assert_same(stored["things"], things)
    assert_same(copied(stored), stored)
    assert stored["profile"].quantile(0.9).shape == (2,)


@pytest.mark.slow
def test_a_stored_policy_for_a_cancellable_prices_as_it_did():
    stored = dm.load(SAMPLE.with_name("format2_exercise.json"))
    found = dm.price(exercise.MODEL, stored["fitted"], key=0, paths=1024)
    assert found.value == pytest.approx(stored["price"].value, rel=1e-6)


@pytest.mark.parametrize("name", ["things", "derivatives", "dated"])
def test_what_the_second_release_stored_comes_back_equal(copied, name):
    things = getattr(release_0_2, name)()
    for found in dm.load(RELEASE)[name], copied(things):
        assert bits(found) == bits(things)


@pytest.mark.slow_except("American")
@pytest.mark.parametrize("name", release_0_2.rights())
def test_the_second_releases_policies_price_as_they_did(name):
    (model, bare), (option, price) = release_0_2.rights()[name], dm.load(RELEASE)["policies"][name]
    assert_same(option._with_policy(None), bare)
    found = dm.price(model, option, key=1, paths=release_0_2.PATHS)
    assert_agrees(found, price.value, cap=0.005 * price.value, reference_error=price.stderr)


@pytest.mark.slow
def test_a_stored_price_merges_with_its_check_of_the_steps():
    stored, fresh = dm.load(RELEASE)["stepped price"], release_0_2.stepped_price(1)
    merged = dm.merge([stored, fresh])
    assert_agrees(merged, stored.value, cap=0.01, reference_error=stored.stderr)
    assert merged._step_pilot[0] > fresh._step_pilot[0]


def test_a_leveraged_model_comes_back_equal(copied):
    assert_same(copied(helpers.leveraged()), helpers.leveraged())
    assert_same(dm.load(SAMPLE.with_name("format2_leverage.json")), helpers.leveraged())


def test_a_stored_surface_and_dated_trades():
    stored = dm.load(SAMPLE.with_name("format2_market.json"))
    surface, quotes = stored["surface"], market.chain().quotes
    pd.testing.assert_frame_equal(surface.chain.quotes, quotes)
    np.testing.assert_allclose(surface.vol(1, quotes.strike), quotes.vol, atol=5e-4)
    assert_same(*(dm.as_of(x, market.TODAY) for x in (stored["trades"], market.trades())))


def test_sound_inputs_are_loaded_through_their_constructors(path):
    dm.save(path, format2.inputs())
    assert "verbatim" not in path.read_text()


def test_stored_policies_and_samplers_still_price(stored, copied):
    results = copied(stored["results"])
    assert_same(results, stored["results"])
    model, (option, price) = fitted.bermudans()["rainbow"][0], results["policy"]
    found = dm.price(model, option, key=2)
    assert_agrees(found, price.value, cap=0.005 * price.value, reference_error=price.stderr)
    assert_same(results["integrand"], dm.integrand(model, option))

    auto, merged = stored["released"]["samplers"][0], results["merged"]
    assert auto.choice == "a learned rotation and a partial shift"
    found = dm.price(*samples.problem(), key=1, sampler=auto)
    assert_agrees(found, merged.value, cap=0.02, reference_error=merged.stderr)
    with pytest.raises(ValueError, match="come from one key"):
        dm.merge([merged, found])
    assert all(repr(result) for result in stored["released"].values())


def test_stored_calibrations_still_give_their_risks(stored):
    assert_agrees(dm.quote_risk(stored["released"]["calibration"], CALL, key=0), 1, cap=0.01)
    # One vol is the weighted mean of the three quoted, so they share its vega by their weights.
    fit, risk = stored["results"]["calibration"]
    market = helpers.BASE | {"strike": 100, "expiry": 1}
    vega = jax.grad(lambda vol: dm.analytic.black_scholes(**market | {"vol": vol}))(0.2025)
    for found in risk, dm.quote_risk(fit, CALL, key=1):
        assert_agrees(found, vega * np.array([0.25, 0.5, 0.25]), cap=0.1, bias=0.01)


@pytest.mark.parametrize("paths", [4095, 4096])
def test_a_calibration_comes_back_whole(copied, paths):
    """Sobol points round 4,095 paths up to 4,096, in other replicates than 4,096 get."""
    start, free = helpers.two_assets(), ["vol[1]", "correlation"]
    start = dataclasses.replace(start, correlation=[[1, 0.3], [0.3, 1]])
    options = [dm.Basket(0, 1, [1, -1]), dm.Basket(95, 1, [0, 1])]
    fit = dm.calibrate(start, options, [12.5, 13.5], free=free, key=3, paths=paths, regularise=0.01)
    assert_same(copied(fit), fit)


def test_derivatives_stacks_and_edits_come_back_as_they_were(copied):
    model = helpers.heston(rate=dm.Curve([1], [0.02]))
    barriers = [dm.Barrier(100, 1, 90, "down-and-in", monitoring=[x]) for x in (0.5, 1)]
    terms = [*barriers, dm.Autocallable(100, [1], 0.05), dm.integrand(model, CALL)]
    things = [
        jax.tree.map(lambda x: -np.asarray(x), [model, *terms]),
        jax.tree.map(lambda x: jnp.stack([x, x]), model),
        jax.tree.map(lambda x: None, model),
        *(eqx.tree_at(lambda m: m.v0, model, x) for x in (0.09, jnp.nan, jnp.array(50.0))),
    ]
    assert_same(copied(things), things)
    with pytest.raises(ValueError, match="v0 must be"):
        dm.price(copied(eqx.tree_at(lambda m: m.v0, model, jnp.array(-1.0))), CALL, key=0)


def test_labels_still_match_assets(copied):
    days = pd.to_datetime(["2026-01-02", "2026-01-01"])
    for labels in (["B", "A"], days, pd.MultiIndex.from_tuples([("x", 2), ("x", 1)])):
        spot = pd.Series([100.0, 50.0], labels)
        model = dm.BlackScholes(spot, 0.2, 0.05)
        assert_same(copied(model), model)
        turned = dataclasses.replace(copied(model), spot=spot[::-1])
        assert turned.spot.tolist() == [100, 50]


def test_precision_is_kept_or_its_loss_is_told(path):
    dm.save(path, helpers.heston())
    with jax.enable_x64(False):
        with pytest.warns(dm.DiffmcWarning, match=r"holds float64.*dm\.setup"):
            single = dm.load(path)
        assert_same(single, helpers.heston())
        dm.save(path, single)
        assert_same(dm.load(path), single)
    assert_same(dm.load(path), single)


def test_what_passed_its_checks_in_float32_loads_in_float64(path):
    angles = np.array([0.1, 0.7, 1.9, 2.3])  # two factors, so rounding leaves it barely indefinite
    with jax.enable_x64(False):
        model = dm.BlackScholes(np.ones(4), 0.2, 0.0, correlation=np.cos(angles - angles[:, None]))
        dm.save(path, model)
    assert np.linalg.eigvalsh(np.asarray(model.correlation, float))[0] < -1e-9
    assert_same(dm.load(path), model)


class Mine(dm.European):
    pass


class Bumped(eqx.Module):
    size: float

    def __call__(self, *arguments):
        return self.size


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: dm.Payoff(samples.mean_of, [1]), "a Payoff that holds the function mean_of"),
        (helpers.gbm, "the function gbm_drift"),
        (lambda: dm.Bermudan(CALL, [1], basis=fitted.quadratic), r"\.basis .* function quadratic"),
        (lambda: helpers.hjm(vols=functools.partial(helpers.decaying_vol, 1, 1)), "decaying_vol"),
        (lambda: dm.LocalVol(100, Bumped(0.2), 0.0), "class Bumped"),
        (lambda: dm.LSIS(dm.Density(samples.shifted, samples.log_density, 0.0)), "shifted"),
        (lambda: dm.RobbinsMonro(optimiser=optax.sgd(0.1)), "optimiser"),
        (lambda: {"book": dm.Portfolio([CALL, Mine(100, 1)])}, r"\['book'\].products\[1\].*Mine"),
        (lambda: [lambda x: x], "<lambda>"),
        (lambda: dm.European, "the class European"),
        (lambda: {1, 2}, "class set"),
        (lambda: pd.Series([1.0]), "to_numpy"),
    ],
)
def test_code_is_refused_by_name(path, make, words):
    with pytest.raises(TypeError, match=f"{words}.*pickle"):
        dm.save(path, make())
    assert not list(path.parent.iterdir())


def test_a_calibration_of_a_function_is_refused_by_its_name(path):
    def flat(vol):
        return helpers.black_scholes(vol=vol)

    fit = dm.calibrate(flat, [CALL], [10.0], start=0.3, pricer="closed_form")
    with pytest.raises(TypeError, match=r"the function flat.*pickle"):
        dm.save(path, fit)


def test_tracers_pointers_and_cycles_are_refused(path):
    for transform in jax.make_jaxpr, jax.grad:
        with pytest.raises(TypeError, match=r"thing\.vol cannot be saved: it is traced"):
            transform(lambda vol: dm.save(path, helpers.black_scholes(vol=vol)))(0.2)
    with pytest.raises(TypeError, match="dtype object"):
        dm.save(path, np.array([None]))
    loop = []
    loop.append(loop)
    with pytest.raises(ValueError, match="holds itself"):
        dm.save(path, loop)


def classes_under(cls):
    children = [child for child in cls.__subclasses__() if child.__module__.startswith("diffmc")]
    return {*children, *(further for child in children for further in classes_under(child))}


def test_the_format_knows_every_class():
    named = {name: getattr(module, name) for module in (dm, dm.market) for name in module.__all__}
    public = {name for name, value in named.items() if inspect.isclass(value)}
    hold_code, no_records = {"Payoff", "SDE", "Density"}, {"Doubt", "DiffmcWarning"}
    assert {name for name in KINDS if not name.islower()} == public - hold_code - no_records
    assert all(issubclass(KINDS[name].cls, named[name]) for name in public & set(KINDS))
    parts = classes_under(Proposal) | classes_under(Rotation) | classes_under(dm.extend.Sampler)
    unknown = parts - {kind.cls for kind in KINDS.values()} - {dm.Density}
    unknown -= {Bisections, FirstSteps}  # only a plan holds these
    assert {cls for cls in unknown if not inspect.isabstract(cls)} == set()


# The layouts that the functions in `storage/rebuilt.py` read and build.
LAYOUTS = {
    "GHS": "surrogate start _span _knots _stratify tries",
    "LSIS": "_density start family _span _knots _stratify pilot components objective search",
    "Integrand": "model product policies stepping",
    "Comparison": "",
    "dated": "_make _arguments _dates",
    "Calibration": "model params labels values stderr fitted residuals residual_stderr status "
    "iterations unidentified at_bounds warnings _objective _bounds",
}


@pytest.mark.parametrize("name", KINDS)
def test_the_format_knows_every_field(name):
    kind = KINDS[name]
    fields = set() if name == "Comparison" else {x.name for x in dataclasses.fields(kind.cls)}
    if isinstance(kind, Rebuilt):
        assert fields == set(LAYOUTS[name].split())
    else:
        derived = kind.derived(dict.fromkeys(kind.attributes, (1.0,)))
        assert fields == {*kind.attributes.values(), *derived}
    if isinstance(kind, Constructed) or name in ("GHS", "LSIS"):
        arguments = set(inspect.signature(kind.cls.__init__).parameters) - {"self", "_labels"}
        if name.endswith(("Autocallable", "Barrier", "Lookback")):
            arguments.remove("start")  # which only tells `as_of` what history counts
        assert arguments <= set(kind.attributes)


def test_every_kind_is_in_a_stored_sample_with_all_its_fields():
    objects = [x for sample in SAMPLES for x in records(sample) if "fields" in x]
    whole = {x["is"] for x in objects if x["fields"].keys() == KINDS[x["is"]].attributes.keys()}
    assert set(KINDS) - whole == set(), "store these in a new sample"


def test_no_private_name_is_in_a_stored_sample():
    assert not re.search(r'diffmc\.|"_\w+":', "".join(sample.read_text() for sample in SAMPLES))


def rewritten(path, edit):
    """As another program might write it, from the manual's description."""
    document = json.loads(path.read_text())
    edit(document["contents"])
    text = json.dumps(document["contents"], sort_keys=True, separators=(",", ":"))
    path.write_text(json.dumps(document | {"sha256": hashlib.sha256(text.encode()).hexdigest()}))


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda x: x["fields"].update(kind="cal"), "not valid: kind must be one of"),
        (lambda x: x["fields"].update(expiry=-1), "not valid: expiry must be"),
        (lambda x: x["fields"].pop("kind"), "lacks its field 'kind'"),
        (lambda x: x["fields"]["strike"].update(dtype="O"), "dtype object"),
        (lambda x: x["fields"]["strike"].update(shape=[2]), "not valid"),
        (lambda x: x["fields"].update(venue=1), "field 'venue'.*newer release"),
        (lambda x: x.update({"is": "fractions.Fraction"}), "'fractions.Fraction'.*newer release"),
    ],
)
def test_contents_are_checked_even_if_the_checksum_matches(path, edit, words):
    dm.save(path, CALL)
    rewritten(path, edit)
    with pytest.raises(ValueError, match=words):
        dm.load(path)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda x: x["fields"].update(make="Cliquet"), "'Cliquet' with calendar dates"),
        (lambda x: x["fields"]["arguments"]["items"].append(["venue", 1]), "argument 'venue'"),
    ],
)
def test_a_dated_trade_from_a_newer_release_is_refused_as_such(path, edit, words):
    dm.save(path, dm.European(100, "2027-01-30"))
    rewritten(path, edit)
    with pytest.raises(ValueError, match=f"{words}.*newer release"):
        dm.load(path)


def test_a_field_that_was_added_later_takes_its_listed_value(path, monkeypatch):
    dm.save(path, CALL)
    rewritten(path, lambda x: x["fields"].pop("smooth"))
    monkeypatch.setitem(KINDS["European"].added, "smooth", False)
    assert_same(dm.load(path), CALL)
