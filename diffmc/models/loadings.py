"""The usual parametrisation of a rate model's ``vols``: a humped shape, and a few factors."""

import jax.numpy as jnp
from jax import Array

from diffmc.core.arrays import broadcasting
from diffmc.core.checked import PLAUSIBLE_VOL, apply_rules, checked_array
from diffmc.core.inputs import Numbers, as_count, check_rank, concrete
from diffmc.core.labels import check_same_order, square
from diffmc.models.correlation import correlation_rules


@broadcasting
def abcd_vols(times: Numbers, a: Numbers, b: Numbers, c: Numbers, d: Numbers) -> Array:
    """Rebonato's ``(a + b τ) exp(−c τ) + d``, at the ``times`` τ that are left until fixing."""
    check_same_order(times=times, a=a, b=b, c=c, d=d)
    times = checked_array("times", times, at_least=0)
    a, b, d = (
        checked_array(n, x, plausible=PLAUSIBLE_VOL) for n, x in zip("abd", (a, b, d), strict=True)
    )
    return (a + b * times) * jnp.exp(-checked_array("c", c) * times) + d


@broadcasting
def factor_loadings(correlation: Numbers, factors: int) -> Array:
    """Unit rows whose products are near ``correlation``: its leading components, rescaled.

    Multiply each row by that rate's vol to make a model's ``vols``.
    """
    matrix = checked_array("correlation", square("correlation", correlation)[0])
    check_rank("correlation", matrix.shape, [2])
    size, known = len(matrix), concrete(matrix)
    factors = as_count("factors", factors, 1, size)
    if size > 1:
        apply_rules(correlation_rules(matrix if known is None else known, size))
    # Equal eigenvalues, even among those that are dropped, would make gradients NaN.
    apart = 10 * jnp.finfo(matrix.dtype).eps * jnp.diag(jnp.arange(size, dtype=float))
    values, vectors = jnp.linalg.eigh(matrix + apart)
    values, vectors = values[::-1][:factors], vectors[:, ::-1][:, :factors]
    loadings = vectors * jnp.where(vectors[:1] < 0, -1, 1) * jnp.sqrt(jnp.maximum(values, 1e-30))
    lengths = jnp.linalg.norm(loadings, axis=1, keepdims=True)
    if (seen := concrete(lengths)) is not None and seen.min() < 1e-6:
        raise ValueError(f"{factors} factor(s) leave out rate {seen.argmin()} altogether; use more")
    return loadings / lengths
