"""Every example in the README, the docs and the notebooks runs."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
import pytest

from benchmarks.galaxies import PUBLISHED
from examples.figures import EXAMPLE, examples_of
from tests import exact
from tests.test_docstrings import MODULES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "notebooks/README.md"]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
PUBLISHED_RESULT = ROOT / "docs/number-of-clusters.md"
# From the independent sampler of benchmarks/galaxies.py, with standard errors of 0.0025 or less.
TELESCOPING = 0.060, 0.135, 0.196, 0.200, 0.156, 0.106, 0.065, 0.037


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def run(page):
    examples, names = examples_of(page), {}
    assert len(examples) == page.read_text().count("```python")
    exec(compile("\n".join(examples), page.name, "exec"), names)
    return names


@pytest.mark.slow_except("README")
@pytest.mark.filterwarnings("error::dpslice_jax.ConvergenceWarning")
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if "```python" in p.read_text() and p != PUBLISHED_RESULT],
    ids=lambda p: p.name,
)
def test_examples_run(page):
    assert "dp" in run(page)


@pytest.mark.slow
def test_the_galaxies_have_richardson_and_greens_number_of_components():
    names = run(PUBLISHED_RESULT)
    sizes, wanted = names["posterior"].mixture_size, np.arange(3, 11)

    def matches(sizes):
        return all(map(exact.has_mean, (1.0 * (sizes == m) for m in wanted), TELESCOPING))

    assert matches(sizes) and not matches(sizes + 1)
    # Their run has a Monte Carlo error too, which they do not give.
    np.testing.assert_allclose(TELESCOPING, PUBLISHED, atol=0.015)
    assert names["default"].mixture_size.mean() > 3 * sizes.mean()


def test_links_lead_to_files_and_sections():
    def sections(path):
        headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
        return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]

    for page in PAGES:
        prose = EXAMPLE.sub(r"\g<picture>", page.read_text())
        for file, section in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            assert not section or section in sections(target), f"{page.name}: {file}#{section}"


def test_the_api_pages_cover_the_public_interface():
    listed = set()
    for page in ROOT.glob("docs/api/*.rst"):
        for kind, name in re.findall(r"^\.\. (\w+):: ([\w.]+)", page.read_text(), re.MULTILINE):
            if kind == "currentmodule":
                module = name
            else:
                listed.add(f"{module}.{name}")
    public = {f"{own.__name__}.{name}" for own in MODULES for name in own.__all__}
    assert public - listed == {own.__name__ for own in MODULES} & public


@pytest.mark.slow
def test_the_demo_prints_diagnostics_and_saves_its_figure(capsys):
    runpy.run_path(str(ROOT / "examples/demo.py"))
    assert re.search(r"tail ESS\nnum_clusters +(7\.[7-9]|8\.[0-2])", capsys.readouterr().out)
    assert Path("galaxies.png").exists()


def test_no_saved_output_has_a_warning_or_an_unconverged_run():
    for path in PAGES + NOTEBOOKS:
        assert not re.search(r"(Not|Partly) converged|\.py:\d+: \w*Warning", path.read_text()), (
            path.name
        )


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.name)
def test_notebooks_show_pictures_and_run(path, monkeypatch):
    def has_picture(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return any("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    assert has_picture(notebook)
    assert has_picture(nbclient.execute(notebook, timeout=600))
