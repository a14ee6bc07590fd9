"""Importing the packages that only some features need."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {module.partition('.')[0]}, which comes with dpslice_jax[{extra}]. In a "
            f'clone of dpslice_jax, run: pip install ".[{extra}]"',
            name=error.name,
        ) from error
