import subprocess
import sys

import pytest

from tests.cases import quick

CHECK = """
import sys
import dpslice_jax
from jax._src import xla_bridge

assert not xla_bridge.backends_are_initialized()
loaded = {"arviz", "matplotlib", "sklearn", "pandas", "polars", "numpyro"} & set(sys.modules)
assert not loaded, loaded
"""


def test_importing_starts_no_backend_and_loads_no_optional_package():
    assert subprocess.run([sys.executable, "-c", CHECK]).returncode == 0


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("matplotlib.pyplot", "plot", lambda: quick().plot_trace()),
        ("arviz", "arviz", lambda: quick().to_arviz()),
        ("pandas", "pandas", lambda: quick().clusters().to_pandas()),
        ("sklearn", "sklearn", lambda: __import__("dpslice_jax.interop.sklearn")),
    ],
)
def test_a_missing_package_names_its_extra(monkeypatch, module, extra, use):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, "dpslice_jax.interop.sklearn", raising=False)
    with pytest.raises(ModuleNotFoundError, match=rf"dpslice_jax\[{extra}\]"):
        use()
