"""Warnings that point at the user's own line."""

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_OURS = f"{Path(__file__).parents[1]}{os.sep}", contextlib.__file__
_held: contextvars.ContextVar[Any] = contextvars.ContextVar("held", default=None)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    if (held := _held.get()) is not None:
        return held.append((message, category))
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def warning_afterwards() -> Iterator[None]:
    """For work that hands its context to other threads, whose stacks have no line of the user's."""
    held: list[tuple[str, type[Warning]]] = []
    token = _held.set(held)
    try:
        yield
    finally:
        _held.reset(token)
    for warning in dict.fromkeys(held):
        warn(*warning)
