"""What the benchmarks share: timing, and printing tables that paste into the docs."""

import os
import platform
import resource
import time
import warnings

import jax
import numpy as np
from scipy.spatial.distance import pdist

import dpslice_jax as dp


def timed(function, *args, **kwargs):
    began = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - began, result


def timed_apart(function, *args, **kwargs):
    """The seconds that JAX spent tracing and compiling, the other seconds, and the result."""
    spans = []

    def listen(event, seconds, **_):
        if event.startswith("/jax/core/compile"):
            spans.append((time.perf_counter() - seconds, time.perf_counter()))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        seconds, result = timed(function, *args, **kwargs)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    compiling = covered = 0.0
    for begin, end in sorted(spans):  # which nest
        compiling += max(0.0, end - max(begin, covered))
        covered = max(covered, end)
    return compiling, seconds - compiling, result


def timed_warm(function, *args, **kwargs):
    """As `timed`, but a call that had much to compile is made again."""
    compiling, seconds, result = timed_apart(function, *args, **kwargs)
    return timed(function, *args, **kwargs) if compiling > 0.5 else (compiling + seconds, result)


def header(*names):
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores\n"
    )
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def paper_model(key, data, **options):
    """The paper's sampler and model from the true labels: one chain, with no warm-up."""
    defaults = {"alpha": 1.0, "split_merge": False, "num_chains": 1, "num_warmup": 0}
    family = dp.families.KnownVarianceNormal()
    with warnings.catch_warnings(action="ignore", category=dp.DataWarning):  # its base is narrow
        return dp.sample(key, data, family, init=data.labels, **defaults | options)


def separated_clusters(n, d, clusters=12):
    """Unit Gaussians at random centres, the nearest two of which are 10 apart."""
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(clusters, d))
    labels = rng.integers(clusters, size=n)
    return 10 / pdist(centres).min() * centres[labels] + rng.normal(size=(n, d)), labels


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6  # Linux counts KiB
