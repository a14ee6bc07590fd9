"""The paper's sampler beside the same sampler in plain C, and beside its own floor.

Run: python -m benchmarks.speed

It runs on whatever device JAX finds. Both start from the true labels of the three-cluster data,
with alpha = 1. Our time is a whole `dp.sample` call, with its input checks and label draws; that
of C is its loop alone. The two take turns, each turn with a new key, and the table gives medians.
"""

import functools
import os
import subprocess
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import dpslice_jax as dp
from benchmarks.common import header, paper_model, row, timed, timed_apart
from dpslice_jax import streams
from dpslice_jax._backend import choose, programs


def by_sample(data, chains, iterations):
    options = {"num_chains": chains, "num_samples": iterations}
    return lambda key: paper_model(key, data, **options).num_clusters


def by_vmap(data, chains, iterations):
    sampler = dp.slice_sampler(data, dp.families.KnownVarianceNormal(), alpha=1.0, capacity=48)

    @jax.jit
    @jax.vmap
    def chain(keys):
        return jax.lax.scan(lambda s, k: sampler.step(k, s), sampler.init(data.labels), keys)[1]

    def run(key):
        info = chain(jax.random.split(jax.random.key(key), (chains, iterations)))
        assert not info.overflow.any()
        return info.num_clusters

    return run


TURNS = 5
CASES = (  # how, points, chains, iterations
    (by_sample, 150, 1, 20_000),
    (by_sample, 150, 64, 1000),
    (by_vmap, 150, 64, 400),
    (by_sample, 12_000, 1, 3000),
    (by_vmap, 12_000, 64, 50),
    (by_sample, 1_200_000, 1, 100),
)
NOTES = {by_sample: "", by_vmap: ", under your own `jax.vmap`"}


def floor(backend, y, clusters, iterations):
    """Only n times H likelihood terms, and two uniforms for each point."""

    def one(turn, total):
        stream = streams.Stream(jnp.zeros(2, jnp.uint32)).fold(turn)
        means = [(k + turn % 2) / clusters for k in range(clusters)]
        total += streams.uniform(stream.fold(0), y.shape) * streams.uniform(stream.fold(1), y.shape)
        return total + sum(jnp.exp(-0.5 * (y - mean) ** 2) for mean in means)

    return backend.compile(lambda _: jax.lax.fori_loop(0, iterations, one, y))


def floor_seconds(y, clusters):
    iterations = 2 * 10**7 // len(y)
    run = functools.partial(choose().jit(floor, static_argnums=(0, 2)), choose(), y, clusters)
    run(1).block_until_ready()
    return min(timed(lambda: run(iterations).block_until_ready())[0] for _ in range(3)) / iterations


def main():
    os.environ["DPSLICE_CACHE"] = "off"  # or it would hide the compiling
    if hasattr(os, "sched_setaffinity"):  # one core, as C has
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    warnings.simplefilter("ignore", dp.ConvergenceWarning)  # these runs have no warm-up
    warnings.simplefilter("ignore", dp.DataWarning)  # the paper's prior is narrow for its data
    header(
        "n",
        "chains",
        "C, ns",
        "ours, ns",
        "times C's speed",
        "H in C",
        "our H",
        "floor, ns",
        "compiling, s",
    )
    with tempfile.TemporaryDirectory() as folder:
        program, path = Path(folder, "slice"), Path(folder, "data.txt")
        source = Path(__file__).with_name("slice.c")
        subprocess.run(["cc", "-O3", "-march=native", "-o", program, source, "-lm"], check=True)
        for how, n, chains, iterations in CASES:
            data = dp.datasets.three_clusters(0, n)
            np.savetxt(path, np.column_stack([data.data, data.labels]), fmt=["%.9g", "%d"])
            ours = how(data, chains, iterations)
            jax.clear_caches()
            programs.forget()
            compiling, turns = timed_apart(ours, 0)[0], []
            for key in range(TURNS):
                length = min(iterations * chains, 20_000)
                printed = subprocess.check_output([program, path, str(length)])
                c_seconds, c_clusters = map(float, printed.split())
                seconds, clusters = timed(ours, key)
                turns.append(
                    (c_seconds, seconds / iterations / chains, c_clusters, clusters.mean())
                )
            c, us, c_clusters, clusters = np.median(turns, axis=0)
            least = floor_seconds(jnp.asarray(data.data), round(clusters))
            row(
                f"{n:,}",
                f"{chains}{NOTES[how]}",
                *(f"{seconds / n * 1e9:.0f}" for seconds in (c, us)),
                f"{c / us:.2f}",
                *(f"{value:.1f}" for value in (c_clusters, clusters, least / n * 1e9, compiling)),
            )


if __name__ == "__main__":
    main()
