"""Every public function, class and method says what it takes and returns, with an example."""

import doctest
import functools
import inspect
import re
import sys

import matplotlib.pyplot as plt
import pytest

import dpslice_jax as dp
from dpslice_jax import extend
from dpslice_jax.interop import numpyro, sklearn

MODULES = dp, dp.families, dp.datasets, dp.bounds, dp.results, extend, numpyro, sklearn
ESTIMATOR = sklearn.DirichletProcessMixture
WITH_METHODS = dp.Posterior, dp.results.Conditional, dp.results.ClusterTable, ESTIMATOR
NAMES = {name: getattr(module, name) for module in MODULES for name in module.__all__}
PUBLIC = {name: value for name, value in NAMES.items() if not inspect.ismodule(value)} | {
    f"{owner.__name__}.{name}": value
    for owner in WITH_METHODS
    for name, value in vars(owner).items()
    if inspect.isfunction(value) and not name.startswith("_")
}
# Users are handed these, or subclass them as the manual shows.
NOT_CALLED = {"Mixture", *dp.results.__all__, *(n for n in extend.__all__ if n[0].isupper())}
CALLED = [name for name in PUBLIC if name not in NOT_CALLED and not name.endswith("Warning")]
# The examples that begin with these names go on from that of another docstring.
SEQUELS = {
    ("Posterior.", "Conditional.", "ClusterTable."): "Posterior",
    ("DirichletProcessMixture.",): "DirichletProcessMixture",
    ("GrowingMCMC", "from_numpyro", "to_arviz"): "DPSlice",
}


def section(value, title):
    found = re.search(rf"^{title}:\n((?: +.*\n?|\n)+)", inspect.getdoc(value), re.MULTILINE)
    return found[1] if found else ""


@pytest.mark.parametrize("name", CALLED)
def test_it_describes_each_argument_and_its_result(name):
    value = PUBLIC[name]
    signature = inspect.signature(value)
    arguments = set() if value is dp.Posterior else set(list(signature.parameters)["." in name :])
    listed = re.findall(r"^    \**(\w[\w, ]*):", section(value, "Args"), re.MULTILINE)
    if value is not dp.datasets.Dataset:  # whose arguments are its attributes
        assert {word for line in listed for word in line.split(", ")} == arguments
    assert bool(section(value, "Returns")) == (signature.return_annotation not in (None, "None"))
    assert ">>>" in section(value, "Example")


@functools.cache
def names_after(name):
    """Run a docstring's example, and give what it has defined."""
    before = [first for starts, first in SEQUELS.items() if name.startswith(starts)]
    known = dict(names_after(*before)) if before else {}
    if "." not in name:  # as `help` would leave the reader, who has imported it
        known[name] = PUBLIC[name]
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), known, name, "", 0)
    result = doctest.DocTestRunner().run(example, out=sys.stdout.write, clear_globs=False)
    assert result.attempted and not result.failed
    return example.globs


@pytest.mark.slow_except(
    *dp.bounds.__all__[2:], *dp.datasets.__all__, "Cens", "Ord", "With", "Gamma", "alpha", "Hier"
)
@pytest.mark.parametrize("name", CALLED)
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert names_after(name)
    plt.close("all")
