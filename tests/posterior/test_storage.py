import json
import pickle
import subprocess
import sys
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dpslice_jax as dp
from dpslice_jax._core import archives
from tests.cases import penguins, run

FIXTURES = Path(__file__).parents[1] / "fixtures"
ANSWERS = """
def answers(p, x):
    return dict(
        labels=p.labels, alpha=p.alpha, log_likelihood=p.log_likelihood, partition=p.partition(),
        components=p.num_components, density=p.density(x), band=p.density_band(x).upper,
        predicted=p.predict_proba(x), drawn=p.sample_predictive(0, 5), text=repr(p),
        table=repr(p.clusters()), **p.hyperparameters,
    )
"""
exec(ANSWERS, scope := {})
answers = scope["answers"]


@pytest.mark.slow
def test_another_process_gets_the_same_answers(tmp_path):
    penguins().save(tmp_path / "run")
    script = ANSWERS + (
        "import numpy as np, dpslice_jax as dp\n"
        "np.savez('answers', **answers(dp.load('run'), dp.datasets.penguins().data[::30]))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    with np.load(tmp_path / "answers.npz") as found:
        np.testing.assert_equal(dict(found), answers(penguins(), dp.datasets.penguins().data[::30]))


@pytest.mark.parametrize("name", ["known", "normal", "diagonal"])
def test_every_family_survives_saving_and_pickling(name, tmp_path):
    posterior = run(name)
    posterior.save(tmp_path / "run.dp")
    x = posterior._fit.table.values
    for copy in (dp.load(str(tmp_path / "run.dp")), pickle.loads(pickle.dumps(posterior))):
        np.testing.assert_array_equal(copy.labels, posterior.labels)
        np.testing.assert_array_equal(copy.density(x), posterior.density(x))


@pytest.mark.parametrize("name", ["full", "diagonal", "known"])
def test_files_of_version_1_open_whole(name):
    posterior = dp.load(FIXTURES / f"posterior-v1-{name}.dp")
    expected = json.loads((FIXTURES / "posterior-v1.json").read_text())[name]
    assert posterior.columns == ("eruptions", "waiting")
    assert posterior.num_clusters.tolist() == expected["num_clusters"]
    assert posterior.labels[-1, -1].tolist() == expected["last_labels"]
    np.testing.assert_allclose(posterior.density(expected["x"]), expected["density"], rtol=1e-4)
    assert posterior.clusters().size.sum() == len(expected["last_labels"])


def test_a_mixed_table_of_version_1_opens_whole():
    posterior = dp.load(FIXTURES / "posterior-v1-mixed.dp")
    expected = json.loads((FIXTURES / "posterior-v1.json").read_text())["mixed"]
    assert posterior.labels[-1, -1].tolist() == expected["last_labels"]
    np.testing.assert_allclose(posterior.density(expected["x"]), expected["density"], rtol=1e-4)


def test_a_file_of_version_2_opens_whole():
    posterior = dp.load(FIXTURES / "posterior-v2.dp")
    expected = json.loads((FIXTURES / "posterior-v2.json").read_text())
    assert posterior.labels[-1, -1].tolist() == expected["last_labels"]
    np.testing.assert_allclose(posterior.density(expected["x"]), expected["density"], rtol=1e-4)
    filled = posterior.impute()
    assert list(filled.index) == list("abcdef") and filled.code.iloc[0] == 10**17 + 1
    assert filled.isna().sum().tolist() == [0, 0, 0, 0, 0, 0, 6] and filled.wait.min() > 0


def test_a_file_of_version_3_opens_whole():
    posterior = dp.load(FIXTURES / "posterior-v3.dp")
    expected = json.loads((FIXTURES / "posterior-v3.json").read_text())
    assert posterior.labels[-1, -1].tolist() == expected["last_labels"]
    filled = posterior.impute()
    assert filled.age.iloc[0] == pd.Interval(0, 30) and filled.price.iloc[0] == Decimal("1.50")
    assert filled.columns.name == "item" and filled.index[0] == pd.Period("2020-01")
    np.testing.assert_allclose(posterior.density(filled[:2]), expected["density"], rtol=1e-4)


def test_a_file_of_version_4_opens_whole():
    posterior = dp.load(FIXTURES / "posterior-v4.dp")
    expected = json.loads((FIXTURES / "posterior-v4.json").read_text())
    assert posterior.labels[-1, -1].tolist() == expected["last_labels"]
    counts = posterior.impute()
    assert np.transpose(counts.nonzero()).tolist() == expected["rows"]
    np.testing.assert_allclose(posterior.log_density(counts), expected["log_density"], atol=1e-3)


def test_a_file_of_version_5_opens_whole():
    posterior = dp.load(FIXTURES / "posterior-v5.dp")
    expected = json.loads((FIXTURES / "posterior-v5.json").read_text())
    assert posterior.labels[-1, -1].tolist() == expected["last_labels"]
    assert {"time_df", "tail_tail_df"} < set(posterior.hyperparameters)
    filled = posterior.impute()
    assert list(filled) == ["time", "alive", "pain", "flux", "se", "tail", "city", "y"]
    assert filled.pain[1] in ("none", "mild") and filled.time[0] > 3
    np.testing.assert_allclose(
        posterior.density(expected["x"], columns="time"), expected["density"], 1e-4
    )


def test_a_large_array_is_deflated_only_if_that_halves_it(tmp_path):
    size = archives.ALWAYS_PACKED + 1
    shuffled = np.random.default_rng(0).integers(50, size=size, dtype=np.int8)
    arrays = {"shuffled": shuffled, "alike": np.zeros(size, np.int8), "small": shuffled[:999]}
    archives.write(tmp_path / "file", {"format": "dpslice_jax.test", "version": 1}, arrays)
    with zipfile.ZipFile(tmp_path / "file") as archive:
        packed = [own.filename for own in archive.infolist() if own.compress_size < own.file_size]
    assert packed == ["alike.npy", "small.npy"]
    np.testing.assert_equal(archives.read(tmp_path / "file", "test", 1, "")[1], arrays)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "run"
    path.write_text("old")

    def disk_full(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(OSError, match="No space"):
        run("known").save(path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match="Create it"):
        run("known").save(tmp_path / "missing" / "run")


def test_truncated_damaged_foreign_and_newer_files_are_named(tmp_path):
    source, path = FIXTURES / "posterior-v1-full.dp", tmp_path / "file.npz"
    whole = source.read_bytes()
    middle = whole.index(b"data.npy") + 100
    for content in (
        b"",
        whole[:2],
        whole[:100],
        whole[:-10],
        whole[:middle] + bytes(8) + whole[middle + 8 :],
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            dp.load(path)

    for write in (lambda: path.write_bytes(pickle.dumps({})), lambda: np.savez(path, labels=[1])):
        write()
        with pytest.raises(ValueError, match="not a dpslice_jax posterior"):
            dp.load(path)

    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w") as new:
        new.writestr(
            "header.json", json.dumps(json.loads(old.read("header.json")) | {"version": 99})
        )
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        dp.load(path)
