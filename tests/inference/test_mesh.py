"""Several devices, and several processes."""

import os
import pickle
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from tests import exact, incomplete
from tests.cases import CASES, PRIOR, assert_same, quick, truth
from tests.inference.on_devices import GROUPS
from tests.observed import cases as observed
from tests.observed.test_exactness import over_tails
from tests.processes.cases import PROCESSES, law


def in_processes(folder, *arguments):
    """Run `on_devices` once for each list of arguments, all at once, and give their results."""
    paths = [folder / f"{i}.pickle" for i in range(len(arguments))]
    # With no proxy, the processes reach only each other.
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    env["JAX_PLATFORMS"] = "cpu"
    command = [sys.executable, "-m", "tests.inference.on_devices"]
    processes = [
        subprocess.Popen([*command, path, *own], cwd=Path(__file__).parents[2], env=env)
        for path, own in zip(paths, arguments, strict=True)
    ]
    try:
        assert not any(process.wait(timeout=900) for process in processes)
    finally:
        for process in processes:
            process.kill()
    return [pickle.loads(path.read_bytes()) for path in paths]


@pytest.fixture(scope="module")
def four_devices(tmp_path_factory):
    return in_processes(tmp_path_factory.mktemp("mesh"), [])[0]


@pytest.mark.slow
def test_six_points_on_four_shards_match_enumeration_with_split_merge(four_devices):
    labels = four_devices["data"].labels
    assert exact.matches(labels, truth("known", PRIOR))
    assert not exact.matches(labels, truth("known", 1.0))


@pytest.mark.slow
def test_so_do_three_chains_and_five_points_on_two_by_two(four_devices):
    data, _, log_marginal = CASES["known"]
    labels = four_devices["both"].labels
    assert labels.shape == (3, 4000, 5)
    assert exact.matches(labels, exact.posterior(data[:5], log_marginal, exact.dp_prior(5, PRIOR)))


@pytest.mark.slow
def test_so_do_pitman_yor_and_a_finite_mixture(four_devices):
    for name, posterior in four_devices["processes"].items():
        assert exact.matches(posterior.labels, law(name).partitions)


def test_sites_are_refused():
    with pytest.raises(ValueError, match="A mesh cannot take HierarchicalDP"):
        quick(alpha=None, process=PROCESSES["hierarchical"], mesh=jax.make_mesh((1,), ("data",)))


@pytest.mark.slow
def test_so_do_rows_whose_missing_values_are_drawn(four_devices):
    assert exact.matches(four_devices["missing"].labels, incomplete.truth("full"))


@pytest.mark.slow
def test_so_do_held_places_and_a_learned_tail(four_devices):
    assert exact.matches(four_devices["latent"].labels, observed.truth("both-censored"))
    nodes, joint = over_tails()
    assert exact.matches(four_devices["tails"].labels, joint.sum(axis=0))
    assert exact.has_mean(four_devices["tails"].hyperparameters["tail_df"], joint.sum(1) @ nodes)


@pytest.mark.slow
def test_sharding_the_chains_changes_no_draw(four_devices):
    assert_same(*four_devices["chains"])


@pytest.mark.slow
def test_the_compiled_traffic_does_not_grow_with_n(four_devices):
    small, large = four_devices["traffic"]
    assert small == large
    assert len(small) >= 5
    # Each lies in the loop over iterations, or in that over the doublings of a split.
    assert {where.count("while/body") for _, _, where in small if where} == {1, 2}


@pytest.mark.slow
def test_two_processes_each_load_their_own_rows(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    first, second = in_processes(tmp_path, [address, "0"], [address, "1"])
    labels = np.concatenate([first["tiny"].labels, second["tiny"].labels], axis=2)
    assert (first["tiny"].labels.shape[2], second["tiny"].labels.shape[2]) == (2, 4)
    assert exact.matches(labels, truth("known", PRIOR))
    np.testing.assert_array_equal(first["tiny"].log_likelihood, second["tiny"].log_likelihood)
    np.testing.assert_array_equal(first["tiny"].density([0.0]), second["tiny"].density([0.0]))
    for posterior, rows in (first["blobs"], second["blobs"]):
        assert adjusted_rand_score(GROUPS[rows], posterior.partition()) > 0.95
        assert posterior.clusters().size.sum() == len(rows)
    assert "Give each its own" in first["same rows"]


def test_a_mesh_of_one_device_changes_no_draw():
    assert_same(quick(mesh=jax.make_mesh((1,), ("chains",))), quick())


def test_bad_meshes_are_named():
    with pytest.raises(TypeError, match="make_mesh"):
        quick(mesh=jax.devices())
    with pytest.raises(ValueError, match="Name them 'chains' and 'data'"):
        quick(mesh=jax.make_mesh((1,), ("x",)))


@pytest.mark.slow
def test_shards_do_not_drift_unless_they_share_a_random_stream(four_devices):
    assert four_devices["drift"] == (True, False)
