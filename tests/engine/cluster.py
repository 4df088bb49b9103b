"""Two processes on loopback: ``python -m tests.engine.cluster PORT NUMBER REPORT [CASE]``."""

import contextlib
import functools
import json
import os
import socket
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh

import diffmc as dm

ROOT = Path(__file__).parents[2]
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


def composed():
    rate = dm.HullWhite(0.03, 0.1, 0.01)
    return dm.Quanto(dm.BlackScholes(100, 0.2, 0.05), rate, 0.1, -0.3, rate_correlation=0.2)


def heston(rate=0.03):
    return dm.Heston(100, 0.04, 1.5, dm.Piecewise([0.5, 1], [0.04, 0.05]), 0.3, -0.7, rate)


def priced(model, product):
    return dm.price(model, product, key=1, paths=4096, max_step=1 / 8)


def exposed(model, product):
    found = dm.exposure(model, product, [0.25, 0.5], key=1, paths=4096, pilot=4096)
    return found.positive, found.negative, found.quantile(0.95)


def cva():
    loss = dm.CVA(dm.European(100, 1), [0.5], 0.02, 0.4, pilot=4096)
    return [dm.price(composed(), loss, key=1, paths=4096)]


def assets():
    model = dm.Assets([heston(composed().rate), composed()], 0.3)
    return [priced(model, dm.Basket(100, 1, [0.5, 0.5]))]


def swaps():
    model = dm.HullWhite(0.03, [0.1, 0.5], 0.01, correlation=-0.3)
    book = dm.Portfolio([dm.Swap(0.03, 0, 2), dm.Swap(0.031, 0, 1, "receiver")])
    risk = dm.greeks(model, dm.CVA(book, [0.25, 0.5, 2], 0.02, 0.4), key=1, paths=4096)
    return risk.price, risk.value.vol, risk.stderr.vol, *exposed(model, book)


def leverage():
    surface = dm.VolGrid([0, 1], [70, 130], [[0.24, 0.18]] * 2)
    model = dm.fit_leverage(heston(), surface, key=1, particles=4096)
    return model.leverage.vols, priced(model, dm.European(100, 1))


def smiles():
    models = dm.SABR(100, 2, 0.5, 0.3, -0.2), dm.RoughBergomi(100, 0.04, 1.5, 0.1, -0.7, 0.03)
    return [priced(model, dm.European(100, 1)) for model in models]


CASES = {
    "cva": cva,
    "assets": assets,
    "swaps": swaps,
    "leverage": leverage,
    "smiles": smiles,
    "exposure": lambda: exposed(composed(), dm.European(100, 1)),
    "american": lambda: [priced(problem()[0], dm.American(dm.European(100, 1, "put"), steps=16))],
}


def numbers_of(case):
    def numbers(x):
        return (x.value, x.stderr, x.paths, x.flags) if isinstance(x, dm.Estimate) else (x,)

    parts = (np.asarray(part).ravel() for x in CASES[case]() for part in numbers(x))
    return np.concatenate(list(parts)).tolist()


@contextlib.contextmanager
def started(folder, *case):
    """The two processes, and their logs."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    direct = {name: x for name, x in os.environ.items() if not name.lower().endswith("_proxy")}
    logs, processes = [folder / f"{number}.log" for number in range(2)], []
    try:
        for number, log in enumerate(logs):
            own = map(str, (port, number, log.with_suffix(".json")))
            command = [sys.executable, "-m", "tests.engine.cluster", *own, *case]
            with log.open("w") as output:
                settings = {"cwd": ROOT, "env": direct, "stdout": output, "stderr": output}
                processes.append(subprocess.Popen(command, **settings))
        yield processes, logs
    finally:
        for process in processes:
            process.kill()
            process.wait()


def report_of(process, log):
    path, deadline = log.with_suffix(".json"), time.monotonic() + 600
    while not path.exists() and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.1)
    assert path.exists(), log.read_text()
    return json.loads(path.read_text())


def write(report, found):
    report.with_suffix(".part").write_text(json.dumps(found))
    report.with_suffix(".part").rename(report)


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


def main(port, number, report, case=None):
    join(port, number)
    if case is not None:
        write(report, {"devices": jax.device_count(), "numbers": numbers_of(case)})
        return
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
    write(report, found)

    time.sleep(number * 600)  # process 1 waits here to be killed, and 0 waits for it in the price
    print("answer:", dm.price(*problem(), key=2).value, flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]), *sys.argv[4:])
