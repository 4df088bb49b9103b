import jax.numpy as jnp
import numpy as np
import pytest

from diffmc.sampling.bases import Knots
from diffmc.sampling.rotations import Bridge, Householder, principal_increments
from diffmc.sampling.sampler import Space


def irregular(steps, factors):
    return Space(np.cumsum(np.random.default_rng(steps).uniform(0.01, 1, steps)), factors)


@pytest.mark.parametrize("steps", [1, 2, 3, 8, 13])
def test_bridge_is_orthogonal_and_leads_with_each_factors_end_point(steps):
    space = irregular(steps, 2)
    matrix = np.asarray(Bridge()(space, jnp.eye(space.dim)))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(space.dim), atol=1e-14)
    ends = np.kron(np.sqrt(space.dt), np.eye(2)) @ matrix
    np.testing.assert_allclose(ends, np.sqrt(space.times[-1]) * np.eye(2, space.dim), atol=1e-14)


def test_principal_components_diagonalise_the_paths_covariance():
    space = irregular(9, 1)
    paths = np.cumsum(np.sqrt(space.dt)[:, None] * principal_increments(space), 0)
    variances = np.linalg.eigvalsh(np.minimum.outer(space.times, space.times))[::-1]
    np.testing.assert_allclose(paths.T @ paths, np.diag(variances), atol=1e-12)


@pytest.mark.parametrize("kind", ["random", "axes", "zero"])
def test_householder_is_a_rotation_onto_the_directions(kind):
    random = np.linalg.qr(np.random.default_rng(0).normal(size=(7, 3)))[0]
    directions = {"random": random, "axes": np.eye(7, 3), "zero": np.zeros((7, 3))}[kind]
    matrix = np.asarray(Householder.onto(jnp.asarray(directions))(None, jnp.eye(7)))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(7), atol=1e-14)
    if kind != "zero":
        np.testing.assert_allclose(abs(matrix[:, :3]), abs(directions), atol=1e-14)


def test_knots_span_the_matrix_in_the_papers_footnote():
    printed = np.array([[2, 0, 0], [1, 1, 0], [0, 2, 0], [0, 1, 1], [0, 0, 2]]) / 2
    basis = Knots(3).basis(Space(np.arange(1.0, 6), 1)).matrix
    np.testing.assert_allclose(basis @ basis.T @ printed, printed, atol=1e-14)
