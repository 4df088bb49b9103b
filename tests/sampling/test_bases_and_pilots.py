"""The user's own knots and matrix, and Capriotti's plain pilot."""

import numpy as np
import pytest

import diffmc as dm
from diffmc.sampling.bases import Knots
from diffmc.sampling.sampler import Space
from tests.helpers import BASE, assert_agrees, assert_trees_close, black_scholes, reusing_programs

DATES = np.arange(1, 9) / 8
ASIAN = dm.Asian(120, DATES, average="geometric")


def projection(knots, basis, space):
    own, given = Knots.of(knots, basis)
    matrix = np.asarray(own.basis(space, given).matrix)
    return matrix @ matrix.T


@pytest.mark.quick
@pytest.mark.parametrize(
    "knots", [[0.4], [0.2, 0.3, 0.9], [0, 0.5, 7, 8, 9], [5, 6], np.linspace(0, 2, 40)]
)
def test_knots_at_any_times_span_the_broken_lines_through_them(knots):
    space = Space(np.array([0.1, 0.25, 0.5, 0.6, 1.0, 1.3]), 2)
    lines = [np.interp(space.times - space.dt / 2, knots, row) for row in np.eye(len(knots))]
    shifts = np.kron((np.sqrt(space.dt) * lines).T, np.eye(2))
    expected = shifts @ np.linalg.pinv(shifts)
    np.testing.assert_allclose(projection(knots, "linear", space), expected, atol=1e-12)
    scaled = np.c_[1e-20 * shifts[:, 0], shifts[:, 1:], shifts[:, -1]]
    np.testing.assert_allclose(projection(None, scaled, space), expected, atol=1e-12)


@pytest.mark.parametrize("recipe", [dm.GHS, dm.LSIS])
def test_a_users_matrix_gives_an_exponential_its_projected_slopes(recipe):
    slopes, matrix = (
        np.array([0.6, 0.0, 0.4, 0.3]),
        np.array([[1, 1, 2], [1, 0, 1], [0, 3, 3], [1, 0, 1]]),
    )
    fitted = dm.fit(recipe(basis=matrix), lambda z: np.e ** (slopes @ z), 4, key=0)
    np.testing.assert_allclose(fitted.shift, matrix @ np.linalg.pinv(matrix) @ slopes, atol=0.02)


@pytest.mark.parametrize("recipe", [dm.GHS, dm.LSIS])
def test_a_users_knots_price_right_and_new_ones_compile_nothing(recipe, tmp_path):
    def price(knots):
        sampler = recipe(knots=knots, stratify="eigenvector")
        dm.save(tmp_path / "sampler.json", sampler)
        assert_trees_close(dm.load(tmp_path / "sampler.json"), sampler, rtol=0, atol=0)
        return dm.price(black_scholes(), ASIAN, key=0, sampler=sampler)

    exact = dm.analytic.geometric_asian(**BASE, strike=120, fixings=DATES)
    assert_agrees(price([0, 0.2, 1]), exact, cap=5e-4 * exact)
    with reusing_programs():
        assert_agrees(price([0, 1, 30]), exact, cap=5e-4 * exact)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"knots": [0.5, 0.2]}, "knots must be sorted"),
        ({"knots": []}, "at least one"),
        ({"knots": [0, 1], "basis": "principal"}, "need basis='linear'"),
        ({"knots": 2, "basis": np.eye(8)}, "not both"),
        ({"basis": np.zeros((8, 2))}, "not all zeros"),
        ({"basis": [[1, np.nan]]}, "finite"),
        ({"basis": np.ones((2, 8))}, "a row for each of the 8 normals"),
    ],
)
def test_bad_knots_and_matrices_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dm.fit(dm.GHS(**options), black_scholes(), ASIAN, key=0)


def test_a_few_hundred_plain_paths_fit_capriottis_call():
    """His Table 1 has a ratio of 9.9."""
    model, call = dm.BlackScholes(50, 0.3, 0.05), dm.European(50, 1)
    plain = dm.price(model, call, key=0, sampler=dm.Plain())
    for key in range(10):
        fitted = dm.fit(dm.LSIS(pilot=128, search=False), model, call, key=key)
        assert fitted.counts["paths"] == 2 * 128
        found = dm.price(model, call, key=key, sampler=fitted)
        assert_agrees(found, dm.closed_form(model, call), cap=plain.stderr / np.sqrt(0.75 * 9.9))
    with pytest.warns(dm.DiffmcWarning) as caught:
        dm.fit(dm.LSIS(pilot=128, search=False), model, dm.European(500, 1), key=0)
    assert "fit" in str(caught[0].message)
