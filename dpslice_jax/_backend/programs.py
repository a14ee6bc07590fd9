"""Compiled programs, kept in memory and between processes.

A program made only of this library's code is found by a description of its call, with no tracing.
One that holds the user's code is traced and lowered first, and found by that text.
"""

import collections
import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from dpslice_jax._backend.base import Backend
from dpslice_jax._core import store

MOST_IN_MEMORY = 256
_PACKAGE = Path(__file__).parents[1]
# Read on import, since a file that is edited later is not the code that runs.
_SOURCES = [hashlib.sha256(path.read_bytes()).digest() for path in sorted(_PACKAGE.rglob("*.py"))]
_known: collections.OrderedDict[Any, "Program"] = collections.OrderedDict()
_lock = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Program:
    """Any thread may call it, whatever JAX's settings are there."""

    executable: Any  # from a flat list of arrays to another
    results: Any  # their pytree's structure
    x64: bool

    def __call__(self, *arguments: Any) -> Any:
        with jax.enable_x64(self.x64):
            return jax.tree.unflatten(self.results, self.executable(*jax.tree.leaves(arguments)))


def program(
    backend: Backend, function: Callable[..., Any], /, *arguments: Any, **static: Any
) -> Program:
    """`function(backend, *arguments, **static)`, compiled for arguments like these."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((np.shape(a), jnp.result_type(a).name) for a in leaves)
    call = backend, function, tuple(static.items()), structure, shapes
    key = call, _settings()
    with _lock:
        found = _known.get(key)
    found = found or _find(*call)
    with _lock:
        _known[key] = found
        _known.move_to_end(key)
        if len(_known) > MOST_IN_MEMORY:
            _known.popitem(last=False)
    return found


def forget() -> None:
    """Empty the memory, as in a new process."""
    with _lock:
        _known.clear()


def _find(backend: Backend, function: Any, static: Any, structure: Any, shapes: Any) -> Program:
    x64, results = jax.config.jax_enable_x64, []  # type: ignore[attr-defined]

    def flat(*leaves: Any) -> list[Any]:
        found = function(backend, *jax.tree.unflatten(structure, leaves), **dict(static))
        results.append(jax.tree.structure(found))
        return jax.tree.leaves(found)

    @functools.cache
    def lowered() -> Any:
        # Were unused arguments dropped, two calls that use different ones could have one text.
        jitted = backend.jit(flat, keep_unused=True)
        return jitted.lower(*(jax.ShapeDtypeStruct(*shape) for shape in shapes))

    try:
        text = _described((backend, function, static, structure, shapes))
    except _Foreign:
        text = _described(backend) + lowered().as_text()
        held = _held_apart(lowered()) if "jax.const" in text else ""
        if "callback" in text or held is None:  # a callback points into this process
            return Program(lowered().compile(), results[0], x64)
        text += held
    key = hashlib.sha256(repr((text, _settings(), _machine(), _SOURCES)).encode()).hexdigest()
    if _SOURCES and (content := store.read(key)):
        with contextlib.suppress(Exception):  # whatever went wrong, compiling mends it
            saved, saved_results = pickle.loads(content)
            return Program(_loaded(saved), results[0] if results else saved_results, x64)
    hits = len(_jaxs_hits())
    traced_first, executable = bool(results), lowered().compile()
    # What came out of JAX's own cache is saved without its machine code, and fails when it is run.
    if store.folder() and len(_jaxs_hits()) == hits:
        with contextlib.suppress(Exception):  # not every device's programs can be saved
            saved = serialize_executable.serialize(executable)
            store.write(key, pickle.dumps((saved, None if traced_first else results[0])))
    return Program(executable, results[0], x64)


def _held_apart(lowered: Any) -> str | None:
    """A digest of the arrays that newer JAX leaves out of the text, or None if it hides them."""
    with contextlib.suppress(AttributeError, TypeError):
        arrays = [np.asarray(a).tobytes() for a in lowered._lowering.const_args]
        return hashlib.sha256(b"".join(arrays)).hexdigest() if arrays else None
    return None


@functools.cache
def _jaxs_hits() -> list[str]:
    """An entry for each program that JAX's own cache supplies from now on."""
    hits: list[str] = []
    jax.monitoring.register_event_listener(
        lambda event, **_: hits.append(event) if event.endswith("cache_hits") else None
    )
    return hits


def _loaded(saved: Any) -> Any:
    (code, inputs, outputs), device = saved, _device()
    if device.platform != "cpu" or b"lapack" in code or b"blas" in code:
        _link_libraries()
    return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])


@functools.cache
def _link_libraries() -> None:
    """JAX finds LAPACK only when it lowers a call to it. Without that, a loaded one would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _settings() -> tuple[Any, ...]:
    """JAX's, which can change what is traced. Its own cache and its logs cannot."""
    idle = ("cache", "log", "dump")
    values = jax.config.values.items()
    return tuple((k, repr(v)) for k, v in sorted(values) if not any(word in k for word in idle))


def _machine() -> tuple[Any, ...]:
    device = _device()
    there = device.client.platform_version, device.device_kind, device.id, _processor()
    return jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS"), *there


@functools.cache
def _processor() -> tuple[str, ...]:
    """Code is compiled for it, and a home folder may be shared by several."""
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        return tuple(x for x in lines if x.startswith(("model", "flags", "Features", "CPU part")))
    return platform.machine(), platform.processor(), platform.node()


class _Foreign(Exception):
    """The call holds something that the library's source does not settle."""


def _described(value: Any) -> str:
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if type(value) in (tuple, list):
        return f"({', '.join(map(_described, value))})"
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children()))
    if any(value is kind for kind in (tuple, list, dict, type(None))):
        return value.__name__
    named = value if isinstance(value, type | types.FunctionType) else type(value)
    if not str(named.__module__).startswith(f"{_PACKAGE.name}."):
        raise _Foreign
    name = f"{named.__module__}.{named.__qualname__}"
    if isinstance(value, type):
        return name
    if isinstance(value, types.FunctionType):
        held = [cell.cell_contents for cell in value.__closure__ or ()]
        return name + _described((value.__code__.co_firstlineno, held))
    if dataclasses.is_dataclass(value):
        return name + _described([getattr(value, f.name) for f in dataclasses.fields(value)])
    raise _Foreign
