"""What the benchmarks share: timing, and printing tables that paste into the docs."""

import os
import platform
import resource
import time

import jax
import numpy as np
from scipy.spatial.distance import pdist


def timed(function, *args, **kwargs):
    began = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - began, result


def timed_warm(function, *args, **kwargs):
    """As `timed`, but a call that compiled anything is made again."""
    events = []

    def listen(event, seconds, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        first = timed(function, *args, **kwargs)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    compiled = any("backend_compile" in event for event in events)
    return timed(function, *args, **kwargs) if compiled else first


def header(*names):
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores\n"
    )
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def separated_clusters(n, d, clusters=12):
    """Unit Gaussians at random centres, the nearest two of which are 10 apart."""
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(clusters, d))
    labels = rng.integers(clusters, size=n)
    return 10 / pdist(centres).min() * centres[labels] + rng.normal(size=(n, d)), labels


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6  # Linux counts KiB
