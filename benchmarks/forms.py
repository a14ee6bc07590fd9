"""What the array form costs, and what each of its operations gains over those of the other forms.

Run: python -m benchmarks.forms [whole] [operations]

A CPU uses that form on an unknown jaxlib, for a likelihood that one function cannot hold, and in a
program that the user shards or exports. "whole" times `dp.sample` as on an unknown jaxlib. For an
operation, each figure is the time of an iteration with it in another form, over that with its own.
"""

import itertools
import sys
import warnings
from unittest import mock

import jax
import numpy as np

import dpslice_jax as dp
from benchmarks.common import header, paper_model, row, timed, timed_warm
from dpslice_jax._backend import ARRAYS, one_function
from dpslice_jax._backend.arrays import Arrays
from dpslice_jax._backend.dense import DENSE
from dpslice_jax._backend.loops import LOOPS
from dpslice_jax.inference.methods import choose_kernel
from dpslice_jax.inference.model import build_model, read_data
from dpslice_jax.samplers.state import initial_state
from dpslice_jax.streams import Stream

SIZES, ITERATIONS = ((50_000, 1), (3000, 16)), 30  # points, and chains under `vmap`
OPERATIONS = {  # and whether a kernel needs sites, and split-merge, to have each
    "summarise": (False, False),
    "allocate_under_slices": (False, False),
    "allocate_by_weight": (True, False),
    "staged_order": (False, True),
}


def seconds(backend, n, chains, has_sites, moves):
    data, process = dp.datasets.three_clusters(0, n), dp.DirichletProcess(1.0)
    process = dp.HierarchicalDP(np.arange(n) % 5, 1.0, 1.0) if has_sites else process
    model = build_model(
        read_data(data, None, process), dp.families.KnownVarianceNormal(), process
    ).model
    kernel = choose_kernel("slice", moves, model, False)
    roots = Stream(np.ones(2, np.uint32)).fold(np.arange(chains))
    state = initial_state(data.labels.astype(np.int32), model, 128)

    @jax.jit
    def run(state, model):
        def chain(root):
            def one(t, state):
                return kernel(backend, root.fold(t), state, model).state

            return jax.lax.fori_loop(0, ITERATIONS, one, state).labels

        return backend.map_chains(chain, roots)

    return min(timed(lambda: run(state, model).block_until_ready())[0] for _ in range(4))


def whole():
    warnings.simplefilter("ignore")
    calls = {
        "the paper's sampler, n = 150": lambda: paper_model(
            0, dp.datasets.three_clusters(0, 150), num_samples=20_000
        ),
        "n = 12,000": lambda: paper_model(0, dp.datasets.three_clusters(0, 12_000)),
        "the default, on the penguins": lambda: dp.sample(
            0, dp.datasets.penguins(), num_chains=1, num_samples=2000
        ),
    }
    header("case", "times as long in the array form")
    for name, call in calls.items():
        usual = min(timed_warm(call)[0] for _ in range(3))
        with mock.patch.object(one_function, "RELEASES", ("none",)):
            row(name, f"{min(timed_warm(call)[0] for _ in range(3)) / usual:.1f}")


def operations(names):
    header("operation", "points", "chains", "in the looped form", "in the dense form")
    for name, (n, chains) in itertools.product(names, SIZES):
        backends = (
            type("Mixed", (Arrays,), {name: getattr(b, name)})() for b in (ARRAYS, LOOPS, DENSE)
        )
        own, *others = (seconds(backend, n, chains, *OPERATIONS[name]) for backend in backends)
        row(name, f"{n:,}", chains, *(f"{other / own:.2f}" for other in others))


if __name__ == "__main__":
    names = sys.argv[1:] or ["whole", *OPERATIONS]
    if "whole" in names:
        whole()
    if own := [name for name in names if name != "whole"]:
        operations(own)
