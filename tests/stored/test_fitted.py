"""What a release fitted must still price with the same call, whatever today's default steps."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import diffmc as dm
from tests.helpers import assert_agrees
from tests.stored.fitted import bermudans, problems


@pytest.fixture
def stored():
    return pickle.loads(Path(__file__).with_name("format1_fitted.pickle").read_bytes())


def assert_prices(problem, *samplers):
    today = dm.price(*problem, key=0)
    for each in samplers:
        found = dm.price(*problem, key=1, sampler=each)
        assert_agrees(found, today.value, cap=0.01 * today.value, reference_error=today.stderr)


@pytest.mark.parametrize("name", problems())
@pytest.mark.exhaustive_for("merton lookback", "bates barrier")
def test_a_stored_sampler_still_prices(stored, name):
    assert_prices(problems()[name], stored["samplers"][name])


@pytest.mark.exhaustive_for(*{*problems()} - {"heston barrier"})
@pytest.mark.parametrize("name", problems())
def test_a_vector_of_the_released_size_still_prices(stored, name):
    dim = stored["samplers"][name].dim
    assert_prices(problems()[name], dm.Tilt(np.zeros(dim)), dm.Stratified(np.ones(dim)))


@pytest.mark.parametrize("name", bermudans())
def test_a_stored_policy_still_gives_its_price(stored, name):
    option, price = stored["policies"][name]
    found = dm.price(bermudans()[name][0], option, key=2)
    assert_agrees(found, price.value, cap=0.005 * price.value, reference_error=price.stderr)
