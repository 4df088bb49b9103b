"""The paths themselves."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from diffmc.core.arrays import with_paths
from diffmc.core.checked import broken_rules, enforce_rules
from diffmc.core.doubts import Doubt, nan_if_invalid, warn
from diffmc.core.inputs import Numbers, as_choice, as_dates, check_type, concrete, is_traced
from diffmc.core.limits import MAX_STORED
from diffmc.core.model import Model, check_serves, tenor_of
from diffmc.core.observables import Deflator, Forward, Observable, Spot, Variance
from diffmc.core.stepping import Stepping
from diffmc.engine.judge.announce import alarm
from diffmc.engine.plan.discrete import as_stepping, observing_kernel
from diffmc.engine.programs.compiled import compiled
from diffmc.engine.programs.devices import on_devices
from diffmc.engine.run.chunks import collect
from diffmc.engine.run.run import Run, as_chunk_size, as_paths
from diffmc.sampling.plain import Plain
from diffmc.sampling.random import as_key
from diffmc.sampling.sampler import Sampler

_BY_DATE: dict[str, type[Observable]] = {"spot": Spot, "variance": Variance, "deflator": Deflator}


def _request(model: Model, name: str, dates: np.ndarray) -> Observable:
    asker = f"observe={name!r}"
    if name == "forwards":
        tenor = tenor_of(model, asker)
        return Forward(dates) if tenor is None else Forward(dates[:, None], tenor.dates[:-1])
    request = _BY_DATE[name](dates)
    check_serves(model, request, asker)
    return request


@compiled
def _paths(
    model: Model, run: Run, *, dates: tuple[float, ...], names: tuple[str, ...], stepping: Stepping
) -> tuple[list[Array], Array]:
    requests = [_request(model, name, np.asarray(dates)) for name in names]
    size = sum(r.date.size * ((model.assets or 1) if isinstance(r, Spot) else 1) for r in requests)
    if size * run.layout.paths > MAX_STORED:
        raise ValueError(
            f"paths = {run.layout.paths:,} of {size:,} observations each make "
            f"{size * run.layout.paths:,} numbers; simulate returns at most {MAX_STORED:,}"
        )

    def share(model: Model, run: Run) -> list[Array]:
        kernel = observing_kernel(model, requests, stepping)
        coefficients = with_paths(kernel.inputs[0])

        def sample(z: Array, log_weight: Array | None) -> list[Array]:
            if log_weight is not None:
                raise ValueError(
                    f"sampler must give paths of equal weight; {type(run.sampler).__name__} "
                    "does not"
                )
            return [x * nan_if_invalid(kernel.flags) for x in kernel.observe(coefficients, z)]

        return collect(sample, run.draw(kernel), run.chunks(kernel, size))

    paths = [x[: run.layout.paths] for x in on_devices(run.devices, share, model, run, split=True)]
    finite = jnp.stack([jnp.isfinite(x).reshape(len(x), -1).all(1) for x in paths]).all(0)
    return paths, (~finite).sum()


def simulate(
    model: Model,
    dates: Numbers,
    *,
    key: Any,
    paths: int | None = None,
    observe: str | Sequence[str] | None = None,
    sampler: Sampler | None = None,
    max_step: float | None = None,
    scheme: str | None = None,
    chunk_size: int | None = None,
) -> Any:
    """An array of paths, shaped ``(paths, dates)``, with one more axis over any assets or forwards.

    ``observe`` is ``"spot"`` (the default for an asset), ``"forwards"`` (the default for a rate
    model), ``"variance"`` or ``"deflator"``. A forward that has fixed keeps its value, and a model
    with no tenor grid shows just the one that fixes on each date. Several names give a tuple of
    arrays on the same paths. The sampler is ``Plain()`` by default. The other keywords are those
    of ``price``, which sees these paths given the same dates and sampler.
    """
    stepping = as_stepping(model, max_step, scheme)
    if observe is None:
        observe = "forwards" if model._is_of_rates else "spot"
    names = [observe] if isinstance(observe, str) else list(observe)
    allowed = [*_BY_DATE, "forwards"]
    enforce_rules(model)
    sampler = Plain() if sampler is None else sampler
    check_type("sampler", sampler, Sampler, "one that needs no fit, such as Plain() or Sobol()")
    run = Run(model, as_key(key), as_paths(paths), sampler, as_chunk_size(chunk_size))
    arrays, failed = _paths(
        model,
        run,
        dates=as_dates("dates", dates),
        names=tuple(as_choice("observe", name, allowed) for name in names or [""]),
        stepping=stepping,
    )
    if count := concrete(failed):
        warn(f"{int(count):,} of {run.layout.paths:,} paths hold NaN or infinity; none was dropped")
    if is_traced(model):
        factor = alarm(broken_rules(model) & Doubt.IMPLAUSIBLE_INPUT.value, run.layout.paths)
        arrays = [x * factor for x in arrays]
    return arrays[0] if isinstance(observe, str) else tuple(arrays)
