"""The dense form of the kernels, which accelerators run. Lowering is not running on one."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import dpslice_jax as dp
from benchmarks.accelerator import waits_in_a_step
from dpslice_jax import families
from dpslice_jax._backend import dense
from dpslice_jax._backend.dense import DENSE
from dpslice_jax.inference.chunk import run_chunk
from dpslice_jax.inference.methods import choose_kernel, for_paths
from dpslice_jax.inference.model import build_model, read_data
from dpslice_jax.inference.starts import initial_states
from dpslice_jax.samplers.clusters import relabel
from dpslice_jax.samplers.kernel import Kernel, Tally, move, repeated
from dpslice_jax.samplers.moves.split_merge import split_merge
from dpslice_jax.streams import Stream
from tests import exact
from tests.cases import CASES, PRIOR, alone, assert_same, prepare, quick, run, truth
from tests.drift import default_model, keeps_the_joint
from tests.incomplete import INCOMPLETE
from tests.processes.cases import PROCESSES
from tests.samplers import test_network as network

MODELS = {
    "large": (np.random.default_rng(0).normal(size=(3000, 2)), None),
    "mixed": CASES["mixed"][:2],
    "known": CASES["known"][:2],
    "missing": INCOMPLETE["full"][:2],
    "custom": (exact.LINE, families.Custom(dist.Normal(), dist.Laplace)),
    "network": (np.eye(6)[::-1], families.StochasticBlock()),
}


@pytest.fixture(autouse=True)
def as_on_an_accelerator(monkeypatch):
    monkeypatch.setenv("DPSLICE_BACKEND", "accelerator")


def exported(function, *arguments):
    leaves, tree = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(tree, leaves))))
    # Export refuses host callbacks.
    text = jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    assert "stablehlo.while" in text
    return text


def exported_products(model, method, moves):
    """The matrix products in the exported loop of two chains."""
    states, _ = initial_states(np.zeros((2, model.rows.n), np.int32), model, 16, None, 9, 1)
    kernel = choose_kernel(method, moves, model)
    chunk = functools.partial(run_chunk, DENSE, kernel=kernel, most_kept=2)
    root, span = Stream(np.zeros(2, np.uint32)), (np.int32(0), np.int32(4), np.zeros(4, bool))
    text = exported(chunk, root, np.arange(2, dtype=np.int32), states, model, *span)
    return [line for line in text.splitlines() if "stablehlo.dot_general" in line]


@pytest.mark.gammas_at_once
@pytest.mark.slow_except("slice-large")
@pytest.mark.parametrize(
    ("method", "name", "moves"),
    [
        ("slice", "large", True),
        ("slice", "mixed", False),
        ("slice", "custom", True),
        ("slice", "missing", False),
        ("slice", "network", True),
        ("collapsed_slice", "known", False),
        ("blocked_gibbs", "known", False),
        ("crp", "known", False),
        ("collapsed_crp", "known", False),
    ],
)
def test_every_kernel_exports_with_full_precision_products(method, name, moves):
    model = prepare(*MODELS[name], PRIOR).model
    products = exported_products(for_paths(model) if moves else model, method, moves)
    assert len(products) > 1 or name != "large"
    assert all("HIGHEST" in line for line in products)


@pytest.mark.slow
@pytest.mark.gammas_at_once
@pytest.mark.parametrize("name", ["pitman-yor", "finite", "hierarchical"])
def test_so_does_that_of_every_process(name):
    (data, family), process = MODELS["known"], PROCESSES[name]
    model = build_model(read_data(data, family, process), family, process).model
    assert all("HIGHEST" in line for line in exported_products(model, "slice", True))


def test_chains_side_by_side_make_a_rare_move_in_the_same_iterations():
    @move
    def marked(stream, it):
        return it, Tally(1, 0)

    model = prepare(*MODELS["known"], PRIOR)[0]
    states, _ = initial_states(np.zeros((3, model.rows.n), np.int32), model, 16, None, 9, 1)
    kernel = Kernel.of(relabel, repeated(marked, lambda it: 0.3))
    chunk = jax.jit(functools.partial(run_chunk, DENSE, kernel=kernel, most_kept=1))
    root, span = Stream(np.zeros(2, np.uint32)), (np.int32(0), np.int32(500), np.zeros(500, bool))
    traces = chunk(root, np.arange(3, dtype=np.int32), states, model, *span)[1].traces.unpacked()
    tried = traces.tallies["marked"][..., 0]
    assert np.all(tried == tried[:, :1])
    assert exact.averages_to(tried[:, 0], 0.3)


def test_the_generative_kernel_exports():
    sampler = dp.prior_sampler(6, CASES["normal"].family, PRIOR)
    exported(sampler.step, jax.random.key(0), sampler.init(np.zeros(6, int)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "name", "alpha", "moves"),
    [
        pytest.param("slice", "neal", 1.0, False, marks=pytest.mark.gammas_at_once),
        ("slice", "diagonal", PRIOR, False),
        ("slice", "rounded", PRIOR, True),
        ("slice", "mixed", 1.0, False),
        ("collapsed_slice", "known", 1.0, False),
        ("crp", "known", 1.0, False),
        ("collapsed_crp", "known", 1.0, False),
    ],
)
def test_chains_side_by_side_match_enumeration(method, name, alpha, moves):
    options = {"method": method, "num_chains": 7, "capacity": 64}
    labels = run.__wrapped__(name, alpha, 2500, moves, **options).labels
    assert exact.matches(labels, truth(name, alpha))
    assert not exact.matches(labels, truth(name, 1.6 if alpha == 1.0 else dp.GammaPrior(3.0, 1.5)))


@pytest.mark.slow
def test_so_do_split_merge_alone_a_custom_family_and_a_network():
    assert exact.matches(alone(split_merge, "known", steps=2000, backend=DENSE), truth("known"))
    family = families.Custom(dist.Normal(0.3, 2**0.5), lambda m: dist.Normal(m, 0.5**0.5))
    custom = quick(family=family, split_merge=True, num_warmup=200, num_samples=3000, capacity=32)
    assert exact.matches(custom.labels, truth("known"))
    assert exact.matches(network.sample(num_samples=3000, capacity=32).labels, network.TRUTH)


@pytest.mark.slow
def test_the_joint_distribution_is_kept_over_several_batches_and_tiles(monkeypatch):
    for name, value in {"BATCH_VALUES": 2**11, "SUMMARISED": 3, "OFFERED": 5}.items():
        monkeypatch.setattr(dense, name, value)
    model = default_model(families.Normal(), 2500, 1)
    assert keeps_the_joint(model, 2500, replicates=300, steps=6, backend=DENSE)


@pytest.mark.slow
def test_chains_that_only_fill_a_call_and_growth_change_no_draw():
    options = {"family": CASES["known"].family, "alpha": 2.0, "init": 1}
    five, six = quick(num_chains=5, capacity=16, **options), quick(num_chains=6, **options)
    assert five.num_components.max() > 16
    np.testing.assert_array_equal(five.labels, six.labels[:5])
    assert_same(six, quick(num_chains=6, **options))


@pytest.mark.slow
@pytest.mark.gammas_at_once
@pytest.mark.parametrize(("kernel", "most"), [("paper's", 3), ("default", 20)])
def test_the_host_seldom_waits(kernel, most):
    assert 1 <= waits_in_a_step(kernel, 3000, chains=2) <= most
