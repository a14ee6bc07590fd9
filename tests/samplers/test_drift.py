"""The default kernels on more rows than can be enumerated, each beside a wrong one."""

import dataclasses

import numpy as np
import pytest

import dpslice_jax as dp
from dpslice_jax import families
from dpslice_jax.hierarchical import steps as by_site
from dpslice_jax.inference.methods import choose_kernel
from dpslice_jax.processes import heavy_tails
from dpslice_jax.samplers import hyperparameters, latent
from dpslice_jax.samplers.kernel import Kernel, step
from dpslice_jax.samplers.moves import collapsed_sweep
from tests.drift import default_model, keeps_the_joint
from tests.processes.test_exactness import count_rows_as_tables, truncate

pytestmark = pytest.mark.slow
MANY, SOME = 2 * collapsed_sweep.MOST_VISITS + 808, 400


def with_step(model, right, wrong):
    """The paper's kernel, which compiles soonest, with one wrong step."""
    steps = choose_kernel("slice", False, model).steps
    assert right in steps
    return Kernel(tuple(wrong if s == right else s for s in steps))


def test_the_default_kernel_does_not_drift_where_a_sweep_visits_only_some_rows():
    model = default_model(families.MultivariateNormal(), MANY, 2)
    assert keeps_the_joint(model, MANY, replicates=600, steps=12)


def test_it_does_if_the_concentration_sees_only_those_rows():
    @step
    def on_fewer_rows(stream, it):
        rows = dataclasses.replace(it.rows, total=it.rows.total // 4)
        wrong = it.replace(rows=rows)
        return it.replace(of_process=hyperparameters.update_process.run(stream, wrong).of_process)

    model = default_model(families.MultivariateNormal(), MANY, 2)
    kernel = with_step(model, hyperparameters.update_process, on_fewer_rows)
    assert not keeps_the_joint(model, MANY, replicates=600, steps=12, kernel=kernel)


@step
def leave_no_spare_component(stream, it):
    after = hyperparameters.update_process.run(stream, it)
    return after.replace(of_process=after.of_process | {"mixture_size": it.clusters.number})


PRIOR = dp.GammaPrior(2.0, 1.5)
PROCESSES = {
    "pitman-yor": (
        dp.PitmanYor(PRIOR, dp.BetaPrior(8.0, 24.0)),
        heavy_tails.floored_slices,
        truncate,
    ),
    "finite": (
        dp.FiniteMixture(np.ones(30), PRIOR),
        hyperparameters.update_process,
        leave_no_spare_component,
    ),
    "hierarchical": (
        dp.HierarchicalDP(np.arange(SOME) ** 2 // 20_000, dp.GammaPrior(3.0, 1.0), PRIOR),
        by_site.draw_tables,
        count_rows_as_tables,
    ),
}


@pytest.mark.parametrize("name", PROCESSES)
def test_each_process_does_not_drift_and_its_wrong_sampler_does(name):
    process, right, wrong = PROCESSES[name]
    model = default_model(families.Normal(), SOME, 1, process)
    assert keeps_the_joint(model, SOME, replicates=1000, steps=12)
    kernel = with_step(model, right, wrong)
    assert not keeps_the_joint(model, SOME, replicates=1000, steps=12, kernel=kernel)


def test_missing_values_do_not_drift_unless_they_are_filled_with_centres():
    @step
    def fill_in_centres(stream, it):
        state = dataclasses.replace(it.state, has_atoms=False)
        return it.replace(rows=latent.draw_latent.run(stream, it.replace(state=state)).rows)

    missing = np.random.default_rng(2).random((SOME, 3)) < 0.25
    model = default_model(families.MultivariateNormal(), SOME, 3, missing=missing)
    options = {"replicates": 1000, "steps": 12, "missing": missing}
    assert keeps_the_joint(model, SOME, **options)
    kernel = with_step(model, latent.draw_latent, fill_in_centres)
    assert not keeps_the_joint(model, SOME, kernel=kernel, **options)
