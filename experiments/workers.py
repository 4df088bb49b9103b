"""Independent jobs on a process for each core, since compiling uses only one."""

import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed

import jax
from tqdm import tqdm

import diffmc as dm


def _start(cores) -> None:
    core = cores.get()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {core})
    dm.setup(cores=1)


def _run(job: Callable, arguments: tuple):
    try:
        return job(*arguments)
    finally:
        jax.clear_caches()  # hundreds of compiled programs would exhaust the memory mappings


def run_all(jobs: Sequence[tuple], description: str) -> list:
    """The result of each ``(function, *arguments)``, in order, with a progress bar."""
    has_affinity = hasattr(os, "sched_getaffinity")
    usable = sorted(os.sched_getaffinity(0) if has_affinity else range(os.cpu_count() or 1))[:8]
    context = multiprocessing.get_context("spawn")
    cores = context.Queue()
    for core in usable:
        cores.put(core)
    with ProcessPoolExecutor(len(usable), context, _start, (cores,)) as pool:
        futures = [pool.submit(_run, job, tuple(arguments)) for job, *arguments in jobs]
        for future in tqdm(as_completed(futures), description, len(futures), mininterval=5):
            if future.exception():
                pool.shutdown(cancel_futures=True)
                break
        return [future.result() for future in futures]
