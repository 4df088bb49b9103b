import pickle

import jax
import jax.numpy as jnp
import pytest
from scipy import stats

import diffmc as dm
from diffmc.core.tables import format_with_error
from tests.helpers import assert_trees_close, black_scholes


def estimate(value, stderr, flags=0):
    arrays = map(jnp.asarray, (value, stderr, flags, flags, value, value, flags))
    return dm.Estimate(*arrays, paths=8000, replicates=8)


def test_interval_is_students():
    low, high = estimate(1.0, 0.5).interval(0.9)
    assert (low, high) == pytest.approx(stats.t.interval(0.9, 7, 1.0, 0.5))
    with pytest.raises(ValueError, match=r"level.*95"):
        estimate(1.0, 0.5).interval(95)


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (10.45058, 0.0571, ("10.451", "0.057")),
        (12345.6, 234.0, ("12346", "234")),
        (9.8659e-10, 3.1e-12, ("9.866e-10", "3.1e-12")),
        (-0.0, 0.0, ("0", "0")),
        (float("nan"), float("nan"), ("nan", "nan")),
    ],
)
def test_values_are_shown_to_their_errors(value, error, shown):
    assert format_with_error(value, error) == shown


def test_table_names_the_doubtful_entry():
    text = str(estimate([1.0, 0.0], [0.01, jnp.inf], [0, dm.Doubt.NOTHING_PAID.value]))
    assert "1.000" in text
    assert "8,000 paths" in text
    assert "warning: at [1]: nothing paid" in text


def test_results_print_under_tracing_and_survive_pickle():
    risk = dm.greeks(black_scholes(), dm.European(100, 1), key=0, paths=1000)
    assert str(pickle.loads(pickle.dumps(risk))) == str(risk)
    assert [line.split()[0] for line in str(risk).splitlines()[1:4]] == ["price", "spot", "vol"]
    assert_trees_close(jax.jit(lambda r: (repr(r), repr(r.price), r)[2])(risk), risk)
