import numpy as np
import pytest

from diffmc.core.grid import TimeGrid


@pytest.mark.parametrize("expiry", [0.3, 0.1 + 0.2, np.float32(0.3)])
def test_rounding_adds_no_step(expiry):
    assert TimeGrid.through([expiry], 0.1).steps == 3


def test_every_date_is_hit_exactly_and_no_step_is_too_long():
    dates = np.sort(np.random.default_rng(0).uniform(0, 3, 17))
    grid = TimeGrid.through(dates, 0.05)
    np.testing.assert_array_equal(grid.times[grid.index(dates)], dates)
    assert 0 < grid.dt.min() <= grid.dt.max() <= 0.05


def test_dates_equal_but_for_rounding_are_one():
    assert TimeGrid.through([0.3, 0.1 + 0.2, 0]).steps == 1
