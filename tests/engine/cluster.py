"""One of two processes on loopback: ``python -m tests.engine.cluster PORT NUMBER REPORT``."""

import functools
import json
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh

import diffmc as dm

HEARTBEAT_SECONDS = 20
OPTION_DATES = [0.5, 1.0]


def problem(vol=0.2):
    return dm.BlackScholes(100, vol, 0.05), dm.Asian(100, OPTION_DATES)


def figures(estimate):
    return [float(estimate.value), float(estimate.stderr), estimate.paths]


def answers():
    model, option = problem()
    risk = dm.greeks(model, option, key=1, paths=9001, sampler=dm.Plain())
    return {
        "price": figures(dm.price(model, option, key=1)),
        "greeks": [*figures(risk.price), float(risk.value.vol), float(risk.stderr.vol)],
        "auto": figures(dm.price(model, option, key=1, sampler=dm.Auto())),
        "grad": [float(jax.grad(lambda m: dm.price(m, option, key=1).value)(model).vol)],
        "tol": figures(dm.price(model, option, key=1, tol=3e-4, max_seconds=600)),
        "paths": np.asarray(dm.simulate(model, 1.0, key=1, paths=2001))[::500, 0].tolist(),
    }


def join(port, number):
    # JAX has no setting for where its collectives listen, which is on the host name's address.
    from jax._src.lib import _jax

    make = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(make, hostname="127.0.0.1")
    dm.setup(cores=2)
    jax.distributed.initialize(
        f"127.0.0.1:{port}",
        num_processes=2,
        process_id=number,
        coordinator_bind_address=f"127.0.0.1:{port}",
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
        shutdown_timeout_seconds=HEARTBEAT_SECONDS,
    )


def main(port, number, report):
    join(port, number)
    found = {"devices": jax.device_count(), "shared": answers()}
    with jax.set_mesh(jax.make_mesh((2, 2), ("host", "core"))):
        found["on a mesh"] = figures(dm.price(*problem(), key=1))
    with jax.set_mesh(Mesh(jax.local_devices(), ("core",))):
        found["alone"] = figures(dm.price(*problem(0.2 + number / 10), key=1))
    try:
        dm.price(*problem(0.2 + number * 1e-9), key=1)
    except ValueError as error:
        found["mismatch"] = str(error)
    try:
        dm.price(*problem(), key=1, tol=[1e-2, 1e-9][number])
    except ValueError as error:
        found["other goals"] = str(error)
    with warnings.catch_warnings(action="ignore"):  # one clock runs out long before the other
        cut = dm.price(*problem(), key=1, tol=1e-12, max_seconds=[0.05, 600][number])
    found["cut short"] = [*figures(cut), int(cut.flags)]
    report.with_suffix(".part").write_text(json.dumps(found))
    report.with_suffix(".part").rename(report)

    time.sleep(number * 600)  # process 1 waits here to be killed, and 0 waits for it in the price
    print("answer:", dm.price(*problem(), key=2).value, flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
