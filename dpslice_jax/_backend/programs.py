"""Compiled programs, kept in memory and between processes.

A program made only of this library's code is found by a description of its call, with no tracing.
One that holds the user's code is traced and lowered at every request, and found by that text, since
something that the code reads may have changed.
"""

import collections
import concurrent.futures
import contextlib
import contextvars
import dataclasses
import functools
import gc
import hashlib
import os
import pickle
import platform
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.tree_util import PyTreeDef

from dpslice_jax._backend import devices, identity, settings
from dpslice_jax._backend.base import Backend
from dpslice_jax._core import store

MOST_IN_MEMORY = 256
_PACKAGE = Path(__file__).parents[1]
# Read on import, since a file that is edited later is not the code that runs.
_SOURCES = [hashlib.sha256(path.read_bytes()).digest() for path in sorted(_PACKAGE.rglob("*.py"))]
_known: collections.OrderedDict[Any, "Program"] = collections.OrderedDict()
_lock = threading.Lock()
# Those with the user's code, inside `traced_once`.
_recent: contextvars.ContextVar[dict[Any, "Program"]] = contextvars.ContextVar("recent")
_meanwhile: contextvars.ContextVar[Any] = contextvars.ContextVar("meanwhile", default=None)


@dataclasses.dataclass(frozen=True)
class Program:
    """Any thread may call it, whatever JAX's settings are there."""

    executable: Any  # from a flat list of arrays to another
    results: PyTreeDef  # their pytree's structure
    x64: bool

    def __call__(self, *arguments: Any) -> Any:
        with jax.enable_x64(self.x64), settings.on_the_host(), settings.unchecked():
            return jax.tree.unflatten(self.results, self.executable(*jax.tree.leaves(arguments)))


@settings.on_the_host()
def program(
    backend: Backend, function: Callable[..., Any], /, *arguments: Any, **static: Any
) -> Program:
    """`function(backend, *arguments, **static)`, compiled for arguments like these.

    If `static` has a `mesh`, they must be arrays on it.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((shaped.shape, shaped.dtype.name) for shaped in map(jax.typeof, leaves))
    call = backend, function, tuple(static.items()), structure, shapes
    key, recent = (call, settings.current()), _recent.get({})
    if found := recent.get(key) or _recalled(key):
        return found
    lowering = _Lowering(*call, [a.sharding if "mesh" in static else None for a in leaves])
    try:
        text = identity.described(call)
    except identity.UsersCode:
        recent[key] = _by_its_text(lowering)
        return recent[key]
    return _remembered(key, _compiled(lowering, text))


@contextlib.contextmanager
def traced_once(kept: dict[Any, Program] | None = None) -> Iterator[None]:
    """For a loop within one call of the user's, during which their code cannot change.

    A caller that can tell when it has changed gives its own place to keep the programs.
    """
    token = _recent.set(_recent.get({}) if kept is None else kept)
    try:
        yield
    finally:
        _recent.reset(token)


@contextlib.contextmanager
def meanwhile(work: Callable[[], object] | None) -> Iterator[None]:
    """Work to do if a program must be compiled, since most of XLA's compiler uses one core."""
    token = _meanwhile.set(work if devices.cores() > 1 else None)
    try:
        yield
    finally:
        _meanwhile.reset(token)


def forget() -> None:
    """Empty the memory, as in a new process."""
    with _lock:
        _known.clear()


def _recalled(key: Any) -> Program | None:
    with _lock:
        if key in _known:
            _known.move_to_end(key)
        return _known.get(key)


def _remembered(key: Any, found: Program) -> Program:
    with _lock:
        _known[key] = found
        if len(_known) > MOST_IN_MEMORY:
            _known.popitem(last=False)
    return found


@dataclasses.dataclass
class _Lowering:
    """A call, which is traced only if that is needed."""

    backend: Backend
    function: Callable[..., Any]
    static: tuple[tuple[str, object], ...]
    structure: PyTreeDef
    shapes: tuple[tuple[tuple[int, ...], str], ...]
    shardings: list[Any]
    results: PyTreeDef | None = None  # their pytree's structure, once it has been traced

    @property
    def devices(self) -> tuple[Any, ...]:
        mesh: Any = dict(self.static).get("mesh")
        return (devices.current(),) if mesh is None else tuple(mesh.devices.flat)

    @functools.cached_property
    def lowered(self) -> Any:
        def flat(*leaves: Any) -> list[Any]:
            arguments = jax.tree.unflatten(self.structure, leaves)
            found = self.function(self.backend, *arguments, **dict(self.static))
            self.results = jax.tree.structure(found)
            return jax.tree.leaves(found)

        # Were unused arguments dropped, two calls that use different ones could have one text.
        jitted = self.backend.jit(flat, keep_unused=True)
        both = zip(self.shapes, self.shardings, strict=True)
        with _uncollected():
            return jitted.lower(*(jax.ShapeDtypeStruct(*shape, sharding=s) for shape, s in both))

    def program(self, executable: Any, results: Any = None) -> Program:
        x64 = jax.enable_x64.value
        return Program(executable, results if self.results is None else self.results, x64)


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Tracing makes many objects that all stay in use, so looking for garbage only wastes time."""
    with contextlib.ExitStack() as stack:
        if gc.isenabled():
            stack.callback(gc.enable)
            gc.disable()
        yield


def _by_its_text(lowering: _Lowering) -> Program:
    text = identity.described(lowering.backend) + lowering.lowered.as_text()
    held = _held_apart(lowering.lowered) if "jax.const" in text else ""
    if "callback" in text or held is None:  # a callback points into this process
        return lowering.program(lowering.lowered.compile())
    text = hashlib.sha256((text + held).encode()).hexdigest()
    key = text, settings.current(), lowering.devices
    found = _recalled(key) or _remembered(key, _compiled(lowering, text))
    return lowering.program(found.executable)


def _compiled(lowering: _Lowering, text: str) -> Program:
    """From the folder if it is there, and else into it."""
    there = lowering.devices
    if len({device.process_index for device in there}) > 1:  # which must all do the same
        return lowering.program(lowering.lowered.compile())
    context = settings.current(), _context(), _machine(there), _SOURCES
    key = hashlib.sha256(repr((text, context)).encode()).hexdigest()
    if _SOURCES and (content := store.read(key)):
        with contextlib.suppress(Exception):  # whatever went wrong, compiling mends it
            saved, results = pickle.loads(content)
            return lowering.program(_loaded(saved, there), results)
    hits, traced_first = len(_jaxs_hits()), lowering.results is not None
    executable = _executable(lowering.lowered)
    # What came out of JAX's own cache is saved without its machine code, and fails when it is run.
    if store.folder() and len(_jaxs_hits()) == hits:
        with contextlib.suppress(Exception):  # not every device's programs can be saved
            saved = serialize_executable.serialize(executable)
            store.write(key, pickle.dumps((saved, None if traced_first else lowering.results)))
    return lowering.program(executable)


def _executable(lowered: Any) -> Any:
    if (work := _meanwhile.get()) is None:
        return lowered.compile()
    _meanwhile.set(None)
    # The work stays in this thread, since tracing reads the thread's settings.
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        compiling = pool.submit(lowered.compile)
        work()
        return compiling.result()


def _context() -> str:
    """A mesh or XLA's metadata is no setting, but shows in whatever is lowered under it."""
    return jax.jit(lambda a: -a).lower(jax.ShapeDtypeStruct((), np.int32)).as_text()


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


def _loaded(saved: Any, there: tuple[Any, ...]) -> Any:
    (code, inputs, outputs), device = saved, there[0]
    if device.platform != "cpu" or b"lapack" in code or b"blas" in code:
        _link_libraries()
    return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, there)


@functools.cache
def _link_libraries() -> None:
    """JAX finds LAPACK only when it lowers a call to it. Without that, a loaded one would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _machine(there: tuple[Any, ...]) -> tuple[Any, ...]:
    kinds = [(device.client.platform_version, device.device_kind, device.id) for device in there]
    return jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS"), kinds, _processor()


@functools.cache
def _processor() -> tuple[str, ...]:
    """Code is compiled for it, and a home folder may be shared by several."""
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        return tuple(x for x in lines if x.startswith(("model", "flags", "Features", "CPU part")))
    return platform.machine(), platform.processor(), platform.node()
