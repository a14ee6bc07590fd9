"""Runs that need several devices, and so a process of their own. `test_mesh.py` starts them."""

import pickle
import re
import sys
import warnings
from unittest import mock

import jax
import numpy as np

import dpslice_jax as dp
from dpslice_jax.inference.layout import Layout
from dpslice_jax.inference.mesh import MeshPlacement
from dpslice_jax.inference.methods import choose_kernel
from dpslice_jax.inference.starts import initial_states
from dpslice_jax.samplers import shards
from dpslice_jax.streams import Stream
from tests import drift
from tests.cases import CASES, PRIOR, prepare
from tests.incomplete import FULL
from tests.observed import cases as observed
from tests.observed.test_exactness import LEARNED as DEGREES
from tests.processes.cases import LEARNED, PROCESSES

GROUPS = np.arange(256) // 64
BLOBS = 20.0 * GROUPS - 30 + np.random.default_rng(0).normal(size=256)


def sample(data, mesh, **options):
    defaults = {"family": CASES["known"].family, "alpha": PRIOR, "num_warmup": 100, "capacity": 64}
    return dp.sample(0, data, mesh=mesh, **defaults | options)


def collectives(n, mesh):
    """The collective operations in the loop of the default kernel, as lowered for n points."""
    model = prepare(np.linspace(0, 1, n), CASES["known"].family, 1.0).model
    kernel = choose_kernel("slice", True, model)
    kernel = Layout(mesh).fitted(kernel, "slice", model.family)
    placement = MeshPlacement(Stream(np.zeros(2, np.uint32)), kernel, model, Layout(mesh))
    states, _ = initial_states(np.zeros((1, n), np.int32), model, 64, None, 0, 1)
    span = np.int32(0), np.int32(1), np.zeros(1024, bool)
    text = placement.call(np.zeros(1, np.int32), states, *span)[0].executable.as_text()
    kinds = "all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter"
    return sorted(re.findall(rf"= (.*?) ({kinds})\(.*?(?:op_name=\"(.*?)\"|$)", text, re.MULTILINE))


def drifts(mesh):
    """Whether the default kernel keeps the joint on shards, and whether it does on one stream."""
    layout, n = Layout(mesh), 400
    model = drift.default_model(dp.families.Normal(), n, 1)

    def runner(kernel, steps, backend):
        def advance(key, state, model):
            root = Stream(np.asarray(jax.random.key_data(key)))
            placement = MeshPlacement(root, kernel, model, layout)
            states = jax.tree.map(lambda a: np.asarray(a)[None], state)
            moved, chunk = placement.advance(states, 0, steps, np.zeros(1024, bool))
            return jax.tree.map(lambda a: a[0], moved), np.asarray(chunk.overflow)

        return advance

    def keeps(moves):
        kernel = layout.fitted(choose_kernel("slice", moves, model), "slice", model.family)
        return drift.keeps_the_joint(model, n, 800, 12, kernel, runner=runner)

    right = keeps(True)
    with mock.patch.object(shards, "own", lambda rows, stream: stream):
        return right, keeps(False)


def one_process():
    jax.config.update("jax_num_cpu_devices", 4)
    data, devices = CASES["known"].data, np.array(jax.devices())
    both = jax.make_mesh((2, 2), ("data", "chains"))  # with explicit axes
    by_data = jax.sharding.Mesh(devices, ("data",))
    by_chain = jax.sharding.Mesh(devices[:2], ("chains",))
    plain = {"split_merge": False, "num_samples": 3000, "num_chains": 3}
    tails = DEGREES["tail_df"]
    return {
        "data": sample(data, by_data, num_chains=1, num_samples=8000),
        "both": sample(data[:5], both, num_chains=3, num_samples=4000, split_merge=False),
        "missing": sample(
            FULL.data, by_data, family=FULL.family, alpha=1.0, num_chains=1, num_samples=5000
        ),
        "latent": observed.run("both-censored", mesh=by_data, split_merge=False, num_chains=1),
        "tails": sample(
            tails[0],
            by_data,
            family=tails[1],
            alpha=1.0,
            split_merge=False,
            num_chains=1,
            num_samples=5000,
        ),
        "processes": {
            name: sample(
                data,
                by_data,
                alpha=None,
                process=PROCESSES[name],
                init=1,
                num_chains=1,
                num_samples=6000,
            )
            for name in LEARNED[:2]
        },
        "chains": (sample(data, by_chain, **plain), sample(data, None, **plain)),
        "traffic": [collectives(n, by_data) for n in (40_001, 1_000_003)],
        "drift": drifts(by_data),
    }


def two_processes(address, index):
    jax.distributed.initialize(
        address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    mesh = jax.make_mesh((2,), ("data",))
    data = CASES["known"].data
    found = {"tiny": sample(np.split(data, [2])[index], mesh, num_chains=1, num_samples=2500)}
    family = dp.families.KnownVarianceNormal(prior_variance=900.0)
    rows = np.arange(256).reshape(2, -1)[index]  # each lacks some of the clusters
    options = {"family": family, "init": 1, "num_chains": 1, "num_samples": 50}
    blobs = np.where(rows == 5, np.nan, BLOBS[rows])  # and only one has a missing value
    found["blobs"] = sample(blobs, mesh, **options), rows
    try:
        sample(data, mesh)
    except ValueError as error:
        found["same rows"] = str(error)
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", dp.ConvergenceWarning)
    path, *rest = sys.argv[1:]
    result = two_processes(rest[0], int(rest[1])) if rest else one_process()
    with open(path, "wb") as file:
        pickle.dump(result, file)
