"""The array form of the kernels, which accelerators run. Lowering is not running on one."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import dpslice_jax as dp
from dpslice_jax import families
from dpslice_jax._backend import ARRAYS
from dpslice_jax.inference.chunk import run_chunk
from dpslice_jax.inference.methods import choose_kernel
from dpslice_jax.inference.starts import initial_states
from dpslice_jax.streams import Stream
from tests import exact
from tests.cases import CASES, PRIOR, prepare, run, truth

MODELS = {
    "large": (np.random.default_rng(0).normal(size=(3000, 2)), None),
    "mixed": CASES["mixed"][:2],
    "known": CASES["known"][:2],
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


@pytest.mark.slow_except("slice-large")
@pytest.mark.parametrize(
    ("method", "name", "split_merge"),
    [
        ("slice", "large", True),
        ("slice", "mixed", False),
        ("slice", "custom", True),
        ("slice", "network", True),
        ("collapsed_slice", "known", False),
        ("blocked_gibbs", "known", False),
        ("crp", "known", False),
        ("collapsed_crp", "known", False),
    ],
)
def test_every_kernel_exports_with_full_precision_products(method, name, split_merge):
    model, _, table, _ = prepare(*MODELS[name], PRIOR)
    states, _ = initial_states(np.zeros((2, len(table.values)), np.int32), model, 16, None, 9, 1)
    chunk = functools.partial(
        run_chunk,
        backend=ARRAYS,
        kernel=choose_kernel(method, split_merge, model.family),
        most_kept=2,
    )
    root, span = Stream(np.zeros(2, np.uint32)), (np.int32(0), np.int32(4), np.zeros(4, bool))
    text = exported(chunk, root, np.arange(2, dtype=np.int32), states, model, *span)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    # The others count: their entries are 0 and 1, which any precision holds.
    of_data = [line for line in products if "tensor<32x32xf32>" not in line]
    assert len(of_data) > 5 or name != "large"
    assert all("HIGHEST" in line for line in of_data)


def test_so_does_the_generative_kernel():
    sampler = dp.prior_sampler(6, CASES["normal"].family, PRIOR)
    exported(sampler.step, jax.random.key(0), sampler.init(np.zeros(6, int)))


@pytest.mark.slow
def test_vmapped_chains_match_enumeration_through_the_driver():
    labels = run.__wrapped__("known", num_chains=7, num_samples=4000).labels
    assert exact.matches(labels, truth("known"))
