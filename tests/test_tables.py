"""A row of each published table, by the experiment's own code."""

import numpy as np
import pytest
from scipy.stats import norm

import diffmc as dm
from experiments import printed, tables
from experiments.problems import case, ghs_model
from experiments.ratios import Figures, measure
from experiments.trigger_swap import TriggerSwap
from tests.helpers import assert_agrees, libor, reference_table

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
@pytest.mark.exhaustive_for(
    "ghs_exhibit8",
    "ghs_exhibit9",
    "ghs_exhibit10",
    "ghs_exhibit12",
    "capriotti_table1",
    "capriotti_table2",
    "capriotti_table4",
)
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


def test_a_shift_agrees_with_the_printed_caplet():
    """GHS's Exhibit 7, at 2.5 years and 7%."""
    row, figures = printed.rows("ghs_exhibit7")[1]
    (found,) = measure("ghs_exhibit7", [row], paths=100_000)
    assert found.figures == pytest.approx(figures, rel=0.25)


@pytest.mark.parametrize("table", ["capriotti_table1", "feng_correlations", "feng_knock_in"])
def test_a_row_agrees_with_print(table):
    row, figures = printed.rows(table)[0]
    (found,) = measure(table, [row], paths=100_000)
    assert found.figures == pytest.approx(figures, rel=1e-3 if "rho" in figures else 0.25)


def test_cells_that_differ_are_marked_and_counted_and_fail_the_check(tmp_path, capsys):
    rows = [
        ({"L": level}, {"variance_ratio": 10}, Figures(0.5, 0.01, {"variance_ratio": ratio}))
        for level, ratio in [(90, 12.4), (85, 12.6), (80, 7.4)]
    ]
    assert tables.render("feng_knock_in", rows).count(tables.MARK) == 2
    assert tables.against_print({"feng_knock_in": rows}).startswith("2 of 3 figures")
    header = "L,check_price,check_price_stderr,check_variance_ratio\n"
    for price, ratio, status in [(0.5, 7, 0), (0.5, 10, 1), (0.6, 7, 1), ("nan", 7, 1)]:
        text = f"{header}90,0.5,0.01,12\n85,0.5,0.01,12\n80,{price},0.01,{ratio}\n"
        (tmp_path / "feng_knock_in.csv").write_text(text)
        assert tables.checked({"feng_knock_in": rows}, tmp_path) == status
        assert f"{status} of 6 figures disagree" in capsys.readouterr().out


def test_the_trigger_swap_against_blacks_formula_and_todays_curve():
    model, fixings = libor(4, forwards=[0.05] * 4, vols=[0.3] * 3), (0.5, 1.0, 1.5)
    always, once = (
        TriggerSwap(0.04, trigger, dates, 1, 0.5)
        for trigger, dates in [(0, fixings), (0.06, [1.0])]
    )
    discounts = 1.025 ** -np.arange(2, 5)
    call = dm.analytic.black(forward=0.05, strike=0.06, expiry=1, vol=0.3)
    chance = norm.cdf(np.log(5 / 6) / 0.3 - 0.15)
    exact = 0.5 * np.array([0.01 * discounts.sum(), discounts[1] * (call + 0.02 * chance)])
    assert_agrees(
        dm.price(model, [always, once], key=0), exact, cap=0.002 * exact, bias=0.002 * exact
    )
    found = dm.price(model, once, key=0, sampler=dm.GHS(stratify="drift"))
    assert_agrees(found, exact[1], cap=0.002 * exact[1], bias=0.002 * exact[1])


def test_the_flex_caps_surrogate_is_the_cap_that_the_paper_describes():
    """In the money, the first J + 1 caplets; far out of it, the last J + 1."""
    flexes = [dm.FlexCap(strike, 0, 1.75, 2).surrogate() for strike in (0.04, 0.07)]
    g = dm.integrand(ghs_model(), [*flexes, dm.Cap(0.04, 0, 0.5), dm.Cap(0.07, 1.25, 1.75)])
    ours, expected = np.split(np.asarray(g(np.tile([2.0, 0, 0], g.dim // 3))), 2)
    assert expected.all()
    np.testing.assert_allclose(ours, expected, rtol=1e-12)


def test_the_flex_caps_surrogate_follows_the_papers_rule():
    rows = reference_table("ghs_exhibit11")
    surrogates = [case("ghs_exhibit11", row).product.surrogate() for row in rows]
    caps = [dm.Cap(r["K"], (r["surrogate_N0"] - 1) / 4, (r["surrogate_N1"] - 1) / 4) for r in rows]
    g = dm.integrand(ghs_model(), surrogates + caps)
    ours, expected = np.split(np.asarray(g(np.tile([2.0, 0, 0], 19))), 2)
    np.testing.assert_allclose(ours, expected, rtol=1e-12)


def test_auto_gains_ten_times_what_capriotti_prints():
    row, figures = printed.rows("capriotti_table4")[1]
    model, cap, max_step, *_ = case("capriotti_table4", row)
    plain, auto = (
        dm.price(model, cap, key=0, sampler=sampler, max_step=max_step)
        for sampler in (dm.Plain(), dm.Auto())
    )
    allowed = plain.stderr / np.sqrt(10 * max(figures.values()))
    assert_agrees(auto, 0.0049523491, cap=allowed, reference_error=3.26e-6)
