"""What a GPU would pay for, measured on a machine with none.

Run: python -m benchmarks.accelerator waits

For the launches and the memory, XLA's real GPU compiler compiles for an A100, and nothing runs.
With V the version of JAX:

    pip install --no-deps --target cuda jax-cuda13-plugin==V jax-cuda13-pjrt==V \\
        nvidia-cuda-nvcc nvidia-nvvm
    JAX_PLATFORMS=cpu PYTHONPATH=cuda XLA_FLAGS=--xla_gpu_cuda_data_dir=cuda/nvidia/cu13 \\
        python -m benchmarks.accelerator launches
"""

import argparse
import os
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import dpslice_jax as dp
from benchmarks.common import header, row
from benchmarks.host_waits import host_waits
from dpslice_jax._backend import programs

A100 = """gpu_device_info { threads_per_block_limit: 1024 threads_per_warp: 32
  shared_memory_per_block: 49152 shared_memory_per_core: 167936 threads_per_core_limit: 2048
  core_count: 108 fpus_per_core: 64 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535
  block_dim_limit_z: 65535 memory_bandwidth: 1555200000000 l2_cache_size: 41943040
  clock_rate_ghz: 1.41 device_memory_size: 42331013120 shared_memory_per_block_optin: 166912
  cuda_compute_capability { major: 8 } registers_per_core_limit: 65536
  registers_per_block_limit: 65536 thread_dim_limit_x: 1024 thread_dim_limit_y: 1024
  thread_dim_limit_z: 64 driver_version: "13.0.0" runtime_version: "13.0.0" }
platform_name: "CUDA" dnn_version_info { major: 9 minor: 12 } device_description_str: "A100" """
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


def compiled_for_a_gpu(kernel, n, chains):
    """The first chunk that `dp.sample` would run."""
    gpus = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(gpus.devices[0])

    def stop(backend, function, *arguments, **static):
        like = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), arguments
        )
        jitted = backend.jit(lambda *given: function(backend, *given, **static))
        raise StopIteration(jitted.lower(*like).compile())

    data, labels, options = problem(kernel, n)
    with mock.patch.object(programs, "program", stop):
        try:
            dp.sample(0, data, num_chains=chains, init=labels, **options)
        except StopIteration as stopped:
            return stopped.value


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
    parser.add_argument("what", choices=["waits", "launches"])
    os.environ["DPSLICE_BACKEND"] = "accelerator"
    if parser.parse_args().what == "waits":
        header("kernel", "the host's waits in a step, n = 10^4", "n = 10^6")
        for kernel in KERNELS:
            row(kernel, *(f"{waits_in_a_step(kernel, n):.1f}" for n in (10**4, 10**6)))
        return
    header("kernel", "n", "launches in a usual step", "in all its code", "working memory, GB")
    for kernel in KERNELS:
        for n in (10**4, 10**6):
            compiled = compiled_for_a_gpu(kernel, n, 64)
            memory = compiled.memory_analysis().temp_size_in_bytes / 1e9
            row(kernel, f"{n:,}", *launches(compiled.as_text()), f"{memory:.2f}")


if __name__ == "__main__":
    main()
