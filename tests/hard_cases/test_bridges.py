"""Step bias that better steps and bridges remove, at the default steps."""

import diffmc as dm
from tests.helpers import assert_agrees

CLOSE = dm.Barrier(100, 1, 99, "down-and-out")


def test_heston_with_fast_reversion_from_far_away():
    option = dm.European(130, 1, smooth=True)
    model = dm.Heston(100, 0.25, 10, 0.04, 0.05, -0.9, 0.03)
    assert_agrees(dm.price(model, option, key=0), 2.5071, cap=0.002)
    for numbers in (0.25, 30, 0.04, 0, -0.9), (0.005, 30, 0.04, 0.5, 0.6), (0.5, 20, 0.1, 1, 0.9):
        model = dm.Heston(100, *numbers, 0.03)
        exact = dm.closed_form(model, dm.European(130, 1))
        assert_agrees(dm.price(model, option, key=0), exact, cap=0.003 * exact, bias=0.002 * exact)


def test_heston_with_a_barrier_close_to_the_spot():
    model = dm.Heston(100, 0.04, 2, 0.04, 0.6, -0.7, 0.03, 0.01)
    assert_agrees(dm.price(model, CLOSE, key=0, paths=2**18), 1.136, cap=0.006, bias=0.002)


def test_merton_with_a_barrier_close_to_the_spot():
    for numbers, right in [((0.1, 0.03, 10, 0, 0.05), 1.9), ((0.2, 0.03, 50, -0.01, 0.02), 1.476)]:
        found = dm.price(dm.Merton(100, *numbers), CLOSE, key=0, paths=2**17)
        assert_agrees(found, right, cap=0.02, bias=0.003)
