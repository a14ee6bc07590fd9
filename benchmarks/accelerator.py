"""What a GPU would pay for, measured on a machine with none.

Run: python -m benchmarks.accelerator waits

For the launches and the memory, XLA's real GPU compiler compiles for an A100, and nothing runs.
With V the version of JAX:

    pip install --no-deps --target cuda jax-cuda13-plugin==V jax-cuda13-pjrt==V \\
        nvidia-cuda-nvcc nvidia-nvvm
    JAX_PLATFORMS=cpu PYTHONPATH=cuda XLA_FLAGS=--xla_gpu_cuda_data_dir=cuda/nvidia/cu13 \\
        python -m benchmarks.accelerator launches

With `kernels` in place of `launches`, it compiles each family, process and sampler in that way.
"""

import argparse
import functools
import os
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.experimental import topologies

import dpslice_jax as dp
from benchmarks import composition, effects
from benchmarks.common import header, row
from benchmarks.host_waits import host_waits
from dpslice_jax._backend import devices, programs
from dpslice_jax.inference.chunk import run_chunk
from dpslice_jax.interop.numpyro import DPSlice, GrowingMCMC

A100 = """gpu_device_info { threads_per_block_limit: 1024 threads_per_warp: 32
  shared_memory_per_block: 49152 shared_memory_per_core: 167936 threads_per_core_limit: 2048
  core_count: 108 fpus_per_core: 64 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535
  block_dim_limit_z: 65535 memory_bandwidth: 1555200000000 l2_cache_size: 41943040
  clock_rate_ghz: 1.41 device_memory_size: 42331013120 shared_memory_per_block_optin: 166912
  cuda_compute_capability { major: 8 } registers_per_core_limit: 65536
  registers_per_block_limit: 65536 thread_dim_limit_x: 1024 thread_dim_limit_y: 1024
  thread_dim_limit_z: 64 driver_version: "13.0.0" runtime_version: "13.0.0" }
platform_name: "CUDA" dnn_version_info { major: 9 minor: 12 } device_description_str: "A100" """
A100_BYTES = 42331013120 * 3 // 4  # the share that JAX takes
KERNELS = ("paper's", "default")


def problem(kernel, n):
    """Five clusters: the data, their labels, and the arguments that pick the kernel."""
    rng, default = np.random.default_rng(0), kernel == "default"
    labels = rng.integers(5, size=n)
    centres = 5 * rng.normal(size=(5, 4)) if default else np.arange(-12.0, 13, 6)[:, None]
    data = centres[labels] + rng.normal(size=(n, centres.shape[1]))
    family = None if default else dp.families.KnownVarianceNormal(1, 0, 100)
    return data, labels, {"family": family, "split_merge": default}


def waits_in_a_step(kernel, n, chains=4, steps=10):
    data, labels, options = problem(kernel, n)
    sampler = dp.slice_sampler(data, **options)
    states = jax.tree.map(lambda a: jnp.stack([a] * chains), sampler.init(labels))

    def run(keys, states):
        return jax.lax.scan(lambda s, k: jax.vmap(sampler.step)(k, s), states, keys)[1]

    info, waits = host_waits(run, jax.random.split(jax.random.key(0), (steps, chains)), states)
    assert not info.overflow.any()
    return waits / steps


def compiled_for_a_gpu(run):
    """The first chunk that the call would run."""
    gpus = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    there, usual = jax.sharding.SingleDeviceSharding(gpus.devices[0]), programs.program

    def stop(backend, function, /, *arguments, **static):
        if function is not run_chunk:
            return usual(backend, function, *arguments, **static)
        like = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), arguments
        )
        jitted = backend.jit(lambda *given: function(backend, *given, **static))
        raise StopIteration(jitted.lower(*like).compile())

    with mock.patch.object(programs, "program", stop):
        try:
            with mock.patch.object(devices, "memory", return_value=A100_BYTES):
                run()
        except StopIteration as stopped:
            return stopped.value


def of_many_chains(kernel, n):
    data, labels, options = problem(kernel, n)
    return compiled_for_a_gpu(lambda: dp.sample(0, data, num_chains=64, init=labels, **options))


def every_kernel():
    """A call for each, on enough rows for the label-free move where that serves."""
    rng, families = np.random.default_rng(0), dp.families
    real, counts = rng.normal(size=(600, 8)), rng.poisson(2, size=(600, 2))
    line, plane, groups = real[:, 0], real[:, :2], np.arange(600) % 6
    ties = np.triu(rng.random((40, 40)) < 0.2, 1)
    mixed = families.Mixed({0: families.Normal(), 1: families.Poisson()})
    degrees = dp.GammaPrior(2, 0.2)
    of_families = {
        "KnownVarianceNormal": line,
        "Normal": line,
        "DiagonalNormal": plane,
        "MultivariateNormal": real,
        "LinearRegression": plane,
        "Poisson": counts,
        "Bernoulli": counts > 1,
        "Categorical": counts,
        "Multinomial": counts,
        "StochasticBlock": ties | ties.T,
    }
    calls = {
        name: (data, {"family": getattr(families, name)()}) for name, data in of_families.items()
    }
    calls |= {
        "Binomial": (counts.cumsum(axis=1), {"family": families.Binomial(trials=1)}),
        "Mixed": (np.column_stack([line, counts[:, 0]]), {"family": mixed}),
        "Custom": (line, {"family": families.Custom(dist.Normal(), dist.Laplace)}),
        "missing values": (np.where(plane > 1.5, np.nan, plane), {}),
        "StudentT": (plane, {"family": families.StudentT(degrees, df=degrees)}),
        "Censored": (np.c_[plane, line > 1], {"observed_as": {0: dp.Censored(right=2)}}),
        "Ordinal": (counts, {"observed_as": dict.fromkeys((0, 1), dp.Ordinal())}),
        "WithError": (np.c_[plane, line**2], {"observed_as": {0: dp.WithError(2)}}),
        "PitmanYor": (line, {"process": dp.PitmanYor()}),
        "FiniteMixture": (line, {"process": dp.FiniteMixture()}),
        "HierarchicalDP": (line, {"process": dp.HierarchicalDP(groups)}),
        "blocked_gibbs": (line, {"method": "blocked_gibbs", "truncation": 20}),
    }
    calls |= {m: (line, {"method": m}) for m in ("collapsed_slice", "crp", "collapsed_crp")}
    for name, (data, options) in calls.items():
        yield name, functools.partial(dp.sample, 0, data, **options)
    for name, model, given in (
        ("dp_mixture", composition.model, (line,)),
        ("dp_effects", effects.sleep, (groups, line, 6, line)),
    ):
        mcmc = GrowingMCMC(
            DPSlice(model), num_warmup=9, num_samples=9, num_chains=4, progress_bar=False
        )
        yield name, functools.partial(mcmc.run, jax.random.key(0), *given)


def launches(text):
    """In one trip of the chunk's loop: those that usually run, and all that its code holds.

    A loop of no fixed length is for rare needs, so usually only its test runs. The sweep's loop is
    the exception, and makes one trip or more.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def count(code):
        total = np.full(2, len(re.findall(r" (?:fusion|copy|sort|custom-call)\(", code)))
        for line in re.findall(r"^.* while\(.*$", code, re.M):
            test, body = parts(line)
            fixed = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            trips = int(fixed[1]) if fixed else len(re.findall(r'take_turns\)?/while"', line))
            total += count(test) * [not fixed, 1] + count(body) * [trips, 1]
        return total

    def parts(line):
        return (bodies[re.search(rf"{name}=%([\w.-]+)", line)[1]] for name in ("condition", "body"))

    loops = re.findall(r"^.* while\(.*$", text, re.M)
    return max((count("".join(parts(line))) for line in loops), key=lambda found: found[1])


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("what", choices=["waits", "launches", "kernels"])
    parser.add_argument("names", nargs="*", help="of the kernels; default: all")
    given = parser.parse_args()
    os.environ["DPSLICE_BACKEND"] = "accelerator"
    if given.what == "kernels":
        header("kernel", "launches in a usual step", "in all its code")
        for name, run in every_kernel():
            if name in given.names or not given.names:
                row(name, *launches(compiled_for_a_gpu(run).as_text()))
        return
    if given.what == "waits":
        header("kernel", "the host's waits in a step, n = 10^4", "n = 10^6")
        for kernel in KERNELS:
            row(kernel, *(f"{waits_in_a_step(kernel, n):.1f}" for n in (10**4, 10**6)))
        return
    header("kernel", "n", "launches in a usual step", "in all its code", "working memory, GB")
    for kernel in KERNELS:
        for n in (10**4, 10**6):
            compiled = of_many_chains(kernel, n)
            memory = compiled.memory_analysis().temp_size_in_bytes / 1e9
            row(kernel, f"{n:,}", *launches(compiled.as_text()), f"{memory:.2f}")


if __name__ == "__main__":
    main()
