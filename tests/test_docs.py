"""Every example in the README, the docs and the notebooks runs."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

import dpslice_jax as dp
from dpslice_jax import extend
from dpslice_jax.interop import numpyro as interop

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.slow_except("README")
@pytest.mark.filterwarnings("error::dpslice_jax.ConvergenceWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_examples_run(page):
    examples = EXAMPLE.findall(page.read_text())
    assert len(examples) == page.read_text().count("```python")
    exec(compile("\n".join(examples), page.name, "exec"), {})


@pytest.mark.slow_except(
    "Dirichlet",
    "Pitman",
    "Finite",
    "Hier",
    "sample_prior",
    "empirical",
    "alpha",
    "Cens",
    "Ord",
    "With",
)
@pytest.mark.parametrize(
    "documented",
    [
        dp.sample,
        dp.slice_sampler,
        dp.sample_prior,
        dp.empirical_bayes,
        dp.DirichletProcess,
        dp.PitmanYor,
        dp.FiniteMixture,
        dp.HierarchicalDP,
        dp.alpha_prior,
        dp.Censored,
        dp.Ordinal,
        dp.WithError,
        dp.load,
        interop.dp_mixture,
    ],
    ids=lambda value: value.__name__,
)
def test_docstring_examples_run(documented):
    (example,) = doctest.DocTestFinder(recurse=False).find(documented)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed


def test_links_lead_to_files_and_sections():
    def sections(path):
        headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
        return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]

    for page in PAGES:
        prose = EXAMPLE.sub("", page.read_text())
        for file, section in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            assert not section or section in sections(target), f"{page.name}: {file}#{section}"


def test_the_reference_covers_the_public_interface():
    reference = (ROOT / "docs/reference.md").read_text()
    methods = [name for name in dir(dp.Posterior) if not name.startswith("_")]
    arguments = inspect.signature(dp.sample).parameters
    names = [
        *dp.__all__,
        *dp.families.__all__,
        *dp.datasets.__all__,
        *dp.bounds.__all__,
        *dp.results.__all__,
        *extend.__all__,
        *interop.__all__,
        *methods,
        *arguments,
    ]
    assert not [name for name in names if not re.search(rf"[`.]{name}\b", reference)]


@pytest.mark.slow
def test_the_demo_prints_diagnostics_and_saves_its_figure(capsys):
    runpy.run_path(str(ROOT / "examples/demo.py"))
    assert re.search(r"tail ESS\nnum_clusters +(7\.[7-9]|8\.[0-2])", capsys.readouterr().out)
    assert Path("galaxies.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_notebooks_show_pictures_and_run(path, monkeypatch):
    def has_picture(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return any("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    assert has_picture(notebook)
    assert has_picture(nbclient.execute(notebook, timeout=600))
