"""Compiling a step into one function, and the plain loops that stand in for array operations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dpslice_jax as dp
from dpslice_jax import families
from dpslice_jax._backend import algebra as matrices
from dpslice_jax._backend import one_function as native
from dpslice_jax._backend.fusion import once
from dpslice_jax._core import tiles
from dpslice_jax.inference.model import build_model
from dpslice_jax.samplers.clusters import relabel
from dpslice_jax.samplers.slice import SliceKernel
from dpslice_jax.samplers.state import initial_state
from dpslice_jax.streams import Stream
from tests.cases import natively

pytestmark = pytest.mark.skipif(not native.available(), reason="only for a CPU")


def test_a_call_is_one_function_even_with_an_input_that_xla_finds_unused():
    def function(a, unused):
        return jax.lax.fori_loop(0, 3, lambda _, c: (c[0] * 2, c[1]), (a, unused))[0]

    arguments = jnp.ones(100), jnp.ones(5)
    assert "xla_cpu_small_call" in natively(function).lower(*arguments).as_text()
    np.testing.assert_array_equal(natively(function)(*arguments), 8)


def test_nor_do_constant_or_repeated_inputs_stop_it():
    constant = jnp.arange(100.0)

    @functools.partial(jax.jit, compiler_options=native.OPTIONS)
    def twice(a):
        def body(_, total):
            return native.call(lambda x, y, z: x * y + z, total + 1, total + 1, constant)

        with native.allowed():
            return jax.lax.fori_loop(0, 2, body, body(0, a))

    np.testing.assert_allclose(twice(-jnp.ones(100))[:2], [4, 37])


def test_what_xla_cannot_emit_is_left_to_its_runtime():
    assert "xla_cpu_small_call" not in natively(jnp.sort).lower(jnp.ones(3)).as_text()
    assert natively(jnp.sort)(jnp.array([2, 1])).tolist() == [1, 2]
    for index, expected in ((1, set()), (jnp.arange(2), {"scatter"})):
        traced = jax.make_jaxpr(lambda a, i: a.at[i].set(0))(jnp.ones(3), index)
        assert native.unsupported(traced.jaxpr) == expected


def test_one_step_may_take_the_array_form_among_looped_ones():
    family = families.Custom(
        dist.Normal(), log_pdf=lambda mean, y: -jnp.sort(jnp.stack([y, mean]))[0]
    )
    sampler = dp.slice_sampler(np.linspace(0, 1, 5000), family)
    model = build_model(np.linspace(0, 1, 5000), family, 1.0).model
    state, stream = sampler.init(np.zeros(5000, int)), Stream(np.zeros(2, np.uint32))
    with native.allowed():
        traced = jax.make_jaxpr(SliceKernel(False))(stream, state, model)
    assert "sort" in native.unsupported(traced.jaxpr) and "xla_cpu_small_call" in str(traced)


ORDER = natively(tiles.largest_first)


@settings(deadline=None, max_examples=50, derandomize=True)
@given(st.lists(st.integers(0, 4), max_size=15))
def test_the_order_of_the_slots_is_a_stable_sort(values):
    padded = np.array(values + [0] * (16 - len(values)), np.int32)
    order, rank = ORDER(padded, np.int32(len(values)))
    np.testing.assert_array_equal(order, np.argsort(-padded, kind="stable"))
    np.testing.assert_array_equal(rank, np.argsort(order))


def test_looped_factors_and_solves():
    a, b = np.random.default_rng(0).normal(size=(2, 7, 7))
    lower = np.linalg.cholesky(a @ a.T + np.eye(7))

    def every(lower, b):
        factor = matrices.cholesky(matrices.matmul(lower, lower.T))
        return factor, matrices.solve(lower, b), matrices.solve_right(lower, b)

    inverse = np.linalg.inv(lower)
    np.testing.assert_allclose(
        natively(every)(lower, b), [lower, inverse @ b, b @ inverse], atol=1e-4
    )


@pytest.mark.parametrize("d", [2, 9], ids=["by masks", "by sorting"])
def test_looped_statistics_over_several_batches(d):
    rng = np.random.default_rng(0)
    labels = (3 * np.minimum(rng.geometric(0.4, 17_003), 13)).astype(np.int32)
    model, _, _, data = build_model(
        rng.normal(size=(len(labels), d)), families.MultivariateNormal(), 1.0
    )
    clusters, _ = natively(relabel)(initial_state(labels, model, 40), model.points, model.family)
    assert clusters.number == len(set(labels)) and not clusters.overflow
    for k in range(clusters.number):
        members = data[:, np.asarray(clusters.labels)[: len(labels)] == k].astype(float)
        count, mean, scatter = (np.asarray(a)[k] for a in clusters.statistics)
        assert count == members.shape[1]
        np.testing.assert_allclose(mean, members.mean(axis=1), atol=1e-5)
        np.testing.assert_allclose(scatter / count, np.cov(members, bias=True), atol=1e-5)


def test_once_changes_nothing():
    words = np.array([0, 1, 2**31, 2**32 - 1], np.uint32)
    np.testing.assert_array_equal(jax.jit(once)(words), words)
