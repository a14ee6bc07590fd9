"""Compiling a step into one function, and the plain loops that stand in for array operations.

CI runs this file on every jaxlib that the CPU backend supports.
"""

import functools
import threading
import warnings

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import numpyro.distributions as dist
import pytest
import threadpoolctl
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

import dpslice_jax as dp
from dpslice_jax import families
from dpslice_jax._backend import ARRAYS, choose, devices, one_function
from dpslice_jax._backend.cpu import CPU, IN_USERS_JIT, Cpu
from dpslice_jax._backend.dense import DENSE, Dense
from dpslice_jax._backend.exponential import exp_below, log1p_above, rough_log
from dpslice_jax._backend.fusion import once
from dpslice_jax._backend.loops import LOOPS
from dpslice_jax._backend.packing import Packed
from dpslice_jax.data.rows import Rows
from dpslice_jax.inference.methods import choose_kernel, for_paths
from dpslice_jax.samplers.clusters import find_clusters
from dpslice_jax.samplers.state import initial_state
from dpslice_jax.streams import Stream
from tests import exact
from tests.cases import BACKENDS, CASES, PRIOR, on, prepare, quick, run, truth

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="only for a CPU")
STREAM, WIDE = Stream(np.zeros(2, np.uint32)), np.random.default_rng(0).normal(size=(3000, 60))
DEFAULTS = {
    "normal": (WIDE[:100, 0], None),
    "full": (WIDE[:, :8], None),
    "diagonal": (WIDE[:100], None),
    "mixed": CASES["mixed"][:2],
    "network": (np.eye(6)[::-1], families.StochasticBlock()),
    "custom": (exact.LINE, families.Custom(dist.Normal(), lambda m: dist.StudentT(4, m))),
}


@pytest.fixture(autouse=True)
def as_in_a_new_process(monkeypatch):
    monkeypatch.setattr(one_function, "_warned", set())


@pytest.mark.slow_except("normal")
@pytest.mark.parametrize("name", DEFAULTS)
def test_xla_keeps_every_step_of_a_default_kernel_as_one_function(name):
    assert choose() == CPU
    model, _, table, _ = prepare(*DEFAULTS[name], PRIOR)
    model, names = for_paths(model), []
    kernel = choose_kernel("slice", None, model)

    class Strict(Cpu):
        def compile(self, step, *arguments):  # with no falling back
            names.append(step.__name__)
            return one_function.call(functools.partial(step, LOOPS), arguments, step.__name__)

    state = initial_state(np.zeros(len(table.values), np.int32), model, 16)
    step = CPU.jit(functools.partial(kernel, Strict())).lower(STREAM, state, model).compile()
    assert names == [step.name for step in kernel.steps]
    calls = [line for line in step.as_text().splitlines() if 'xla_cpu_small_call="true"' in line]
    assert all(any(f"({name})" in line for line in calls) for name in names)
    assert np.isfinite(step(STREAM, state, model).info.log_likelihood)


@pytest.mark.slow
def test_and_they_give_the_right_posterior():
    assert exact.matches(run("normal", split_merge=True).labels, truth("normal"))


def test_an_unknown_jaxlib_falls_back_and_says_once_what_that_costs(monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", "0.99.0")
    with pytest.warns(dp.PerformanceWarning, match="0.99.0.*several times as long") as caught:
        assert choose() == choose() == ARRAYS
    assert len(caught) == 1


def test_the_environment_selects_the_accelerators_form(monkeypatch):
    monkeypatch.setenv("DPSLICE_BACKEND", "accelerator")
    assert choose() == DENSE and devices.chains_in_a_call(7) == 8
    monkeypatch.setenv("DPSLICE_BACKEND", "gpu")
    with pytest.raises(ValueError, match="DPSLICE_BACKEND"):
        choose()


def test_a_call_is_one_function_even_with_an_input_that_xla_finds_unused():
    def function(backend, a, unused):
        return jax.lax.fori_loop(0, 3, lambda _, c: (c[0] * 2, c[1]), (a, unused))[0]

    arguments = jnp.ones(100), jnp.ones(5)
    assert "xla_cpu_small_call" in on(CPU, function).lower(*arguments).as_text()
    np.testing.assert_array_equal(on(CPU, function)(*arguments), 8)


def test_nor_do_constant_or_repeated_inputs_stop_it():
    constant = jnp.arange(100.0)

    @CPU.jit
    def twice(a):
        def body(_, total):
            return CPU.compile(lambda _, x, y, z: x * y + z, total + 1, total + 1, constant)

        return jax.lax.fori_loop(0, 2, body, body(0, a))

    np.testing.assert_allclose(twice(-jnp.ones(100))[:2], [4, 37])


@pytest.mark.parametrize("value", [0, 1.0, False, np.zeros(100), np.zeros(0)])
@pytest.mark.parametrize("reads", [False, True])
def test_nor_does_a_step_whose_results_are_constant(value, reads):
    def function(backend, a):
        if reads:
            jnp.sin(a)
        return jnp.asarray(value)

    np.testing.assert_array_equal(on(CPU, function)(jnp.ones(3)), value)


@pytest.mark.parametrize("backend", [CPU, IN_USERS_JIT], ids=["ours", "the user's"])
def test_special_functions_and_their_gradients_stay_in_one_function(backend):
    def function(_, a):  # newer JAX builds these from primitives of its own
        of_df = jax.grad(lambda df: dist.StudentT(df).log_prob(1.0).sum())(a)
        return of_df, jax.lax.digamma(a), jax.lax.lgamma(a), jax.lax.erf_inv(1 / (1 + a))

    a = jnp.linspace(0.3, 30, 100)
    assert "xla_cpu_small_call" in on(backend, function).lower(a).as_text()
    np.testing.assert_allclose(on(backend, function)(a), function(None, a), rtol=1e-4, atol=1e-6)


def test_what_xla_cannot_emit_is_left_to_its_runtime():
    sort = on(CPU.quietly(), lambda _, a: jnp.sort(a))
    assert "xla_cpu_small_call" not in sort.lower(jnp.ones(3)).as_text()
    assert sort(jnp.array([2, 1])).tolist() == [1, 2]
    for index, expected in ((1, set()), (jnp.arange(2), {"scatter"})):
        traced = jax.make_jaxpr(lambda a, i: a.at[i].set(0))(jnp.ones(3), index)
        assert one_function.unsupported(traced.jaxpr) == expected


@pytest.mark.slow
@pytest.mark.parametrize("n", [6, 5000])
def test_steps_that_fall_back_warn_once_and_agree_with_the_others(n):
    def log_pdf(mean, y):  # Normal, with a term that is the same under every atom
        return jnp.arctan(y) - (y - mean) ** 2

    groups = np.arange(n) % 2
    data = exact.LINE if n == 6 else np.random.default_rng(0).normal(8 * groups - 4, 0.7)
    family = families.Custom(dist.Normal(0.3, 2**0.5), log_pdf=log_pdf)
    options = {"num_samples": 3000} if n == 6 else {"num_warmup": 50, "num_samples": 5, "init": 2}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        labels = dp.sample(0, data, family, alpha=1.0, split_merge=False, **options).labels
    (message,) = (str(w.message) for w in caught if w.category is dp.PerformanceWarning)
    assert "atan" in message and "take longer" in message
    if n == 6:
        assert exact.matches(labels, truth("known"))
    else:
        assert all(adjusted_rand_score(groups, chain[-1]) > 0.9 for chain in labels)


@pytest.mark.slow_except("paper")
@pytest.mark.parametrize(
    ("name", "moves"),
    [("normal", False), ("full", True), ("custom", False)],
    ids=["paper", "default", "custom"],
)
def test_the_users_own_jit_and_vmaps_get_the_same_functions_and_draws(name, moves):
    sampler = dp.slice_sampler(*DEFAULTS[name], PRIOR, 32, split_merge=moves)
    state, keys = (
        sampler.init(np.arange(len(DEFAULTS[name][0])) % 3),
        jax.random.split(jax.random.key(0), (2, 3)),
    )
    nested = jax.jit(jax.vmap(jax.vmap(lambda key: sampler.step(key, state)))).lower(keys).compile()
    assert 'xla_cpu_small_call="true"' in nested.as_text()
    (moved, infos), (one, info) = nested(keys), sampler.step(keys[1, 2], state)
    assert len(np.unique(infos.log_likelihood)) == 6
    np.testing.assert_array_equal(moved.labels[1, 2], one.labels)
    np.testing.assert_allclose(infos.log_likelihood[1, 2], info.log_likelihood, rtol=1e-5)


@pytest.mark.parametrize("reduce", [jnp.sum, jnp.max, jnp.min, jnp.any, jnp.all, jnp.cumsum])
@pytest.mark.parametrize("dtype", [np.float32, np.int32, bool])
def test_long_reductions_keep_their_values_under_the_users_jit(reduce, dtype):
    values = np.random.default_rng(0).integers(-9, 0, (3, 5000)).astype(dtype)
    values[1, 7] = values[2] = 0
    found = jax.jit(functools.partial(IN_USERS_JIT.compile, lambda _, a: reduce(a, axis=1)))(values)
    np.testing.assert_array_equal(found, reduce(values, axis=1))


@pytest.mark.parametrize(
    ("quota", "most"),
    [(["50000 100000"], 1), (["250000", "100000"], 3), (["max 100000"], 8), (["-1", "100000"], 8)],
)
def test_a_containers_quota_limits_the_cores(quota, most, tmp_path, monkeypatch):
    files = [tmp_path / str(i) for i in range(len(quota))]
    for file, text in zip(files, quota, strict=True):
        file.write_text(f"{text}\n")
    monkeypatch.setattr(devices, "QUOTAS", [[tmp_path / "absent"], files])
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    assert devices.cores() == most


def test_a_few_padded_sizes_serve_all_n():
    sizes = [(n, *devices.padding(n, 3)) for n in np.geomspace(1, 10**8, 5000).astype(int).tolist()]
    assert all(n <= padded <= max(128, 2 * n) and not padded % batch for n, batch, padded in sizes)
    assert len({padded for *_, padded in sizes}) < 40


@pytest.mark.slow
@pytest.mark.parametrize(
    ("moves", "n", "padding"), [(False, 100, (1024, 4096)), (True, 100, (512, 512))]
)
def test_padding_changes_no_draw(moves, n, padding, monkeypatch):
    data = dp.datasets.three_clusters(0, n).data
    tight = quick(data, split_merge=moves)
    monkeypatch.setattr(devices, "padding", lambda n, width: padding)
    roomy = quick(data, split_merge=moves)
    np.testing.assert_array_equal(tight.labels, roomy.labels)
    np.testing.assert_allclose(tight.log_likelihood, roomy.log_likelihood, rtol=1e-5)


ORDER = on(CPU, lambda backend, *given: backend.largest_first(*given))
DENSE_ORDER = on(DENSE, lambda backend, *given: backend.largest_first(*given))


@settings(deadline=None, max_examples=50, derandomize=True)
@given(st.lists(st.integers(0, 4), max_size=15))
def test_the_order_of_the_slots_is_a_stable_sort(values):
    padded = np.array(values + [0] * (16 - len(values)), np.int32)
    order, rank = ORDER(padded, np.int32(len(values)))
    np.testing.assert_array_equal(order, np.argsort(-padded, kind="stable"))
    np.testing.assert_array_equal(rank, np.argsort(order))
    np.testing.assert_array_equal(DENSE_ORDER(padded, np.int32(len(values))), (order, rank))


@pytest.mark.parametrize(("backend", "d"), [(CPU, 1), (CPU, 7), (CPU, 27), (DENSE, 4), (DENSE, 7)])
def test_factors_and_solves(backend, d):
    a, b = np.random.default_rng(0).normal(size=(2, d, d))
    lower = np.linalg.cholesky(a @ a.T + np.eye(d))

    def every(backend, lower, inverse, b):
        matrices = backend.algebra
        whole = matrices.matmul(lower, lower.T)
        factors = matrices.cholesky(whole), matrices.inverse_factor(whole)
        norms = jnp.diag(matrices.squared_norms(inverse, b))
        return *factors, matrices.solve(lower, b), matrices.gram(b), norms

    inverse = np.linalg.inv(lower)
    norms = np.diag(np.sum((inverse @ b) ** 2, axis=0))
    np.testing.assert_allclose(
        on(backend, every)(lower, inverse, b),
        [lower, inverse, inverse @ b, b @ b.T, norms],
        atol=1e-4,
    )


@BACKENDS
@pytest.mark.parametrize(("flag", "wanted"), [(True, 8), (False, 7)])
def test_two_steps_in_either_order(backend, flag, wanted):
    def both(backend, flag):
        return backend.in_either_order(flag, lambda x: x + 1, lambda _, x: 2 * x, jnp.int32(3))

    assert on(backend, both)(np.array(flag)) == wanted


@BACKENDS
def test_a_log_sum_leaves_out_nan_and_the_terms_past_its_count(backend):
    logs = 30 * np.random.default_rng(0).normal(size=(64, 6)).astype("f4")
    logs[1, 0], logs[2, 1], logs[:, 2], logs[37] = np.nan, np.inf, -np.inf, 1e9
    logs[:20, 3], logs[:, 4] = -np.inf, logs[:, 4] / 30  # late terms alone, and all of one size
    found = on(backend, lambda backend, *given: backend.log_sum(lambda a: a, *given))
    wanted = np.logaddexp.reduce(np.where(np.isnan(logs), -np.inf, logs)[:37].astype(float))
    np.testing.assert_allclose(found(logs, np.int32(37)), wanted, rtol=1e-6)


@pytest.mark.parametrize("x64", [False, True])
def test_packed_arrays_come_back_bit_for_bit(x64):
    rng, kind = np.random.default_rng(0), np.float64 if x64 else np.float32
    floats = rng.normal(size=(3, 2, 2)).astype(kind)
    floats[0] = [[np.nan, -0.0], [np.inf, -np.inf]]
    tree = {"floats": floats, "flags": np.array([True, False, True]), "none": None}
    tree["counts"] = np.array([-1, 0, 2**31 - 1], np.int32)
    with jax.enable_x64(x64):
        back = jax.jit(Packed.of)(tree).unpacked()
    same = jax.tree.map(lambda a, b: (a.shape, a.tobytes()) == (b.shape, b.tobytes()), back, tree)
    assert jax.tree.all(same)


@pytest.mark.parametrize(("gigabytes", "batch"), [(0, 2**15), (7, 2**16), (32, 2**18), (99, 2**18)])
def test_an_accelerators_batches_follow_its_memory(monkeypatch, gigabytes, batch):
    monkeypatch.setattr(devices, "memory", lambda _: gigabytes * 10**9)
    assert Dense.on().beside(64)._batch(Rows.of(np.zeros((1, 10**6), "f4")), 48) == batch


def test_the_short_exponential_is_right_to_the_rounding_of_its_argument():
    x = -np.concatenate([np.geomspace(1e-9, 87, 200_001), np.linspace(0, 3, 200_001)]).astype("f4")
    exact = np.exp(x.astype(float))
    error = np.abs(jax.jit(exp_below)(x) / exact - 1)
    assert np.all(error < np.finfo("f4").eps * (2 + np.abs(x)))
    ends = np.array([0, -89, -1e30, -np.inf, np.nan], "f4")
    np.testing.assert_array_equal(jax.jit(exp_below)(ends), [1, 0, 0, 0, np.nan])


def test_the_short_logarithms_are_as_near_as_they_claim():
    x = np.append(0, np.geomspace(1e-12, 1e30, 200_001)).astype("f4")
    np.testing.assert_allclose(jax.jit(log1p_above)(x), np.log1p(x.astype(float)), rtol=3e-6)
    np.testing.assert_allclose(jax.jit(rough_log)(1 + x), np.log1p(x.astype(float)), atol=1e-4)


@pytest.mark.parametrize(("d", "most"), [(2, 4), (2, 13), (9, 13)], ids=["few", "many", "wide"])
def test_looped_statistics_over_several_batches(d, most):
    rng = np.random.default_rng(0)
    labels = (3 * np.minimum(rng.geometric(0.4, 17_003), most)).astype(np.int32)
    model, _, _, data = prepare(
        rng.normal(size=(len(labels), d)), families.MultivariateNormal(), 1.0
    )
    clusters, _, overflow = on(CPU, find_clusters)(
        initial_state(labels, model, 40), model.rows, model.family
    )
    assert clusters.number == len(set(labels)) and not overflow
    for k in range(clusters.number):
        members = data[:, np.asarray(clusters.labels)[: len(labels)] == k].astype(float)
        count, mean, scatter = (np.asarray(a)[k] for a in clusters.statistics)
        assert count == members.shape[1]
        np.testing.assert_allclose(mean, members.mean(axis=1), atol=1e-5)
        np.testing.assert_allclose(scatter / count, np.cov(members, bias=True), atol=1e-5)


def test_once_changes_nothing():
    words = np.array([0, 1, 2**31, 2**32 - 1], np.uint32)
    np.testing.assert_array_equal(jax.jit(once)(words), words)


def test_overlapping_runs_give_blas_its_threads_back():
    def threads():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]

    entered, leave = threading.Event(), threading.Event()

    def later_run():
        with devices.one_blas_thread():
            entered.set()
            leave.wait()

    with threadpoolctl.threadpool_limits(2):
        before, thread = threads(), threading.Thread(target=later_run)
        with devices.one_blas_thread():
            thread.start()
            entered.wait()
            during = threads()
        leave.set()
        thread.join()
        assert threads() == before != during
