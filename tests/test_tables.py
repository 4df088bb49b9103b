"""A row of each published table, by the experiment's own code."""

import numpy as np
import pytest

import diffmc as dm
from experiments import printed
from experiments.problems import case, ghs_model
from experiments.ratios import measure
from tests.helpers import assert_agrees, reference_table

SAMPLES = {
    "capriotti_table1": 0,
    "capriotti_table2": 0,
    "capriotti_table3": 1,
    "capriotti_table4": 1,
    "capriotti_table5": 1,
    "capriotti_table6": 1,
    "ghs_exhibit7": 1,
    "ghs_exhibit8": 0,
    "ghs_exhibit9": 0,
    "ghs_exhibit10": 0,
    "ghs_exhibit11": 5,
    "ghs_exhibit12": 4,
    "ghs_exhibit13": 1,
    "feng_correlations": 5,
    "feng_knock_in": 1,
}


@pytest.mark.parametrize("table", SAMPLES)
@pytest.mark.slow_except("capriotti_table3", "feng_knock_in")
def test_price_and_ratios_agree_with_the_check(table):
    row, _ = printed.rows(table)[SAMPLES[table]]
    check = reference_table(table)[SAMPLES[table]]
    assert row.items() <= check.items()
    ((price, stderr, figures),) = measure(table, [row], paths=100_000)
    expected = check["check_price"]
    cap, its_error = 0.008 * expected, check["check_price_stderr"]
    assert_agrees((price, stderr), expected, cap=cap, reference_error=its_error)
    for name, figure in figures.items():
        if not name.endswith("paths"):
            allowed = 1e-4 if name == "rho" else 0.25
            assert figure == pytest.approx(check[f"check_{name}"], rel=allowed), name


def test_the_flex_caps_surrogate_follows_the_papers_rule():
    rows = reference_table("ghs_exhibit11")
    surrogates = [case("ghs_exhibit11", row).product.surrogate() for row in rows]
    caps = [dm.Cap(r["K"], (r["surrogate_N0"] - 1) / 4, (r["surrogate_N1"] - 1) / 4) for r in rows]
    g = dm.integrand(ghs_model(), surrogates + caps)
    ours, expected = np.split(np.asarray(g(np.tile([2.0, 0, 0], 19))), 2)
    np.testing.assert_allclose(ours, expected, rtol=1e-12)


@pytest.mark.slow
def test_auto_gains_ten_times_what_capriotti_prints():
    row, figures = printed.rows("capriotti_table4")[1]
    model, cap, max_step, _ = case("capriotti_table4", row)
    plain, auto = (
        dm.price(model, cap, key=0, sampler=sampler, max_step=max_step)
        for sampler in (dm.Plain(), dm.Auto())
    )
    allowed = plain.stderr / np.sqrt(10 * max(figures.values()))
    assert_agrees(auto, 0.0049523491, cap=allowed, reference_error=3.26e-6)
