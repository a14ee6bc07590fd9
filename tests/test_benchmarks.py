"""The command that reruns the paper's experiments."""

import ast
import pkgutil
from pathlib import Path

import pytest

from benchmarks.paper import runs
from benchmarks.paper.__main__ import main


def test_it_covers_the_papers_cases():
    assert len(runs.cases(quick=False)) == 2 * (6 * 7 + 2 * 2 * 5)
    assert {case.n for case in runs.cases(quick=True)} == {150}


@pytest.mark.slow
def test_it_resumes_and_reports(tmp_path, monkeypatch, capsys):
    cases = [runs.Case(data, "random", "slice", 150, 60) for data in ("three", "zipf")]
    ran, run = [], runs.run
    monkeypatch.setattr(runs, "run", lambda case: ran.append(case) or run(case))
    monkeypatch.setattr(runs, "cases", lambda quick: cases)
    monkeypatch.setattr(runs, "FEASIBLE_SECONDS", float("inf"))
    (tmp_path / "quick").mkdir()
    runs.ensure(cases[0], tmp_path / "quick")  # as far as an interrupted run got
    main(["--quick", "--folder", str(tmp_path)])
    assert ran == cases
    assert "| zipf | random | slice |" in capsys.readouterr().out
    assert len(list(tmp_path.glob("quick/*.png"))) == 3


def test_the_benchmarks_import_names_that_exist():
    """Read, not run, since some need peers that the tests do not install."""
    wanted = {
        f"{node.module}.{name.name}"
        for path in (Path(__file__).parents[1] / "benchmarks").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("dpslice_jax")
        for name in node.names
    }
    assert wanted and all(pkgutil.resolve_name(name) is not None for name in wanted)
