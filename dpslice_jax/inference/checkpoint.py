"""Saving a run as it goes, in the format that `docs/file-format.md` describes.

A draw depends only on the key, the chain, the iteration and the state before it. So a run that
resumes from a state ends with the draws of an unbroken one.
"""

import hashlib
import os
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dpslice_jax._backend.identity import has_users_code
from dpslice_jax._core import archives, trees
from dpslice_jax._core.caller import warn
from dpslice_jax._core.parameters import Parameters
from dpslice_jax.data.reading import read_table
from dpslice_jax.data.sparse import SparseCounts
from dpslice_jax.data.tables import Table, some
from dpslice_jax.families.base import Family
from dpslice_jax.families.maths.base import Position, has_marginal, needs_gradients
from dpslice_jax.inference.draws import Draws
from dpslice_jax.inference.model import Prepared
from dpslice_jax.inference.recording import Recorder
from dpslice_jax.inference.run_length import Lengths
from dpslice_jax.samplers.state import State, with_capacity
from dpslice_jax.streams import Stream, float_type

VERSION = 1
READING = 2  # of the rules by which a table's columns get their families
# Writing takes at most about this share of the run.
WRITING_SHARE = 0.1
RETRY_SECONDS = 10.0
_PRIOR = "state/shares/"  # the format's name for what the process keeps
_MEND = "Give a new path, or one that dp.sample wrote as its checkpoint."


def header_of(path: Any) -> dict[str, Any] | None:
    """That of the run that wrote the file, if there is one, with its `Lengths` under "lengths"."""
    if path is not None and not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, but is {path!r}.")
    if path is None or not _has_content(Path(path).expanduser()):
        return None
    header, _ = archives.read(path, "checkpoint", VERSION, _MEND, header_only=True)
    with archives.as_damage(path):
        warmup, thin = (int(header["settings"][name]) for name in ("num_warmup", "thin"))
        adaptive, deadline = header.get("adaptive", False), header.get("deadline")
        return header | {"lengths": Lengths(warmup, header["plan"][0], thin, adaptive, deadline)}


def as_first_read(table: Table, data: Any, family: Any, header: dict[str, Any] | None) -> Table:
    """A run that began when some columns were taken as numbers goes on doing so."""
    if header is None or header.get("reading") == READING:
        return table
    if table.origin and table.origin.form in ("array", "index"):  # such as a bare Categorical
        table = read_table(np.asarray(data), categories=True, missing=True)._replace(
            sites=table.sites
        )
    # True and False were numbers under `Mixed` at first, and by default in a table with no text.
    has_flags = header.get("kinds") and (family is not None or table.levels)
    return table if has_flags else table._replace(kinds=None)


class Checkpoint:
    """The file of one call. `settings` holds all else that its draws depend on."""

    def __init__(
        self,
        path: archives.Name,
        prepared: Prepared,
        family: Any,
        settings: dict[str, Any],
        adaptive: bool,
    ) -> None:
        self.adaptive = adaptive
        self.path, self.units = Path(path).expanduser(), prepared.units
        table = prepared.table
        self.kinds, self.reading = table.kinds is not None, READING
        self.settings = {
            "data": _digest(table.values) + _digest(np.array(repr(table.levels))),
            "family": _described(family),
            "observed_as": _of_observation(table),
            "float type": str(float_type()),
            **{name: _described(value) for name, value in settings.items()},
        }
        self.behaviour = _behaviour(prepared.family, prepared.data)
        self.due, self.failed = 0.0, False

    def __enter__(self) -> None:
        self._hold = archives.hold(self.path)

    def __exit__(self, *error: object) -> None:
        self._hold.close()

    def resume(self, states: State, recorder: Recorder) -> tuple[int, State]:
        """The next iteration and its states, with the draws before it put in the recorder."""
        if not _has_content(self.path):
            self.save(0, states, recorder)  # a path that cannot be written fails at once
            return 0, states
        header, arrays = archives.read(self.path, "checkpoint", VERSION, _MEND)
        with archives.as_damage(self.path):
            saved, seen = header["settings"], arrays["behaviour"]
        self.reading = header.get("reading", 1)
        other = [
            name for name, value in self._settings(recorder).items() if saved.get(name) != value
        ]
        # An older file has no densities of the user's conjugate family.
        if (
            not other
            and seen.size
            and (
                seen.shape != self.behaviour.shape
                or not np.allclose(seen, self.behaviour, 1e-4, equal_nan=True)
            )
        ):
            other = ["family"]
        if other:
            raise ValueError(
                f"The checkpoint {self.path} is from a run with other {some(other, 20)}. Repeat "
                "that call, or give a new path."
            )
        if header["num_drawn"] > recorder.schedule.num_samples:
            raise ValueError(
                f"The checkpoint {self.path} already has {header['num_drawn']} draws. Ask for at "
                "least that many with num_samples, or give a new path."
            )
        with archives.as_damage(self.path):
            # An older file has no pace, which is then learned in what is left of the warm-up.
            left = max(recorder.schedule.num_warmup - header["iteration"], 0)
            pace = states.pace and states.pace._replace(left=np.full_like(states.pace.left, left))
            prior = trees.named(trees.under(_PRIOR, arrays), "state/prior")
            found = trees.filled(states, "state", trees.named(pace, "state/pace") | arrays | prior)
            labels: Any = np.full_like(states.labels, -1)
            labels[:, : recorder.n] = found.labels
            found = found.replace(labels=labels, capacity=header["capacity"])
            if found.places is not None:
                padding = [(0, 0), (0, 0), (0, labels.shape[1] - recorder.n)]
                found = found.replace(places=np.pad(found.places, padding))
            draws = None
            if header["num_drawn"]:
                atoms = trees.filled(states.atoms, "draws/atoms", arrays)
                draws = Draws.from_arrays(trees.under("draws/", arrays), atoms=atoms)
            same = header["plan"] == [recorder.schedule.num_samples, recorder.schedule.num_kept]
            recorder.restore(draws, arrays["plan"] if same else None)
        return header["iteration"], with_capacity(found, max(found.capacity, states.capacity))

    def save_if_due(self, iteration: int, states: State, recorder: Recorder) -> None:
        if iteration < recorder.schedule.total and time.monotonic() < self.due:
            return
        try:
            self.save(iteration, states, recorder)
        except OSError as error:
            # The draws are safe in memory, and the file still holds its last whole save.
            self.due = time.monotonic() + RETRY_SECONDS
            if not self.failed or iteration == recorder.schedule.total:
                warn(
                    f"The checkpoint {self.path} could not be written at iteration {iteration} "
                    f"({error}). The run goes on and keeps its draws; save the result elsewhere.",
                )
            self.failed = True

    def save(self, iteration: int, states: State, recorder: Recorder) -> None:
        began = time.monotonic()
        header = {
            "format": "dpslice_jax.checkpoint",
            "version": VERSION,
            "settings": self._settings(recorder),
            "adaptive": self.adaptive,
            "deadline": recorder.schedule.deadline,
            "kinds": self.kinds,
            "reading": self.reading,
            "iteration": iteration,
            "capacity": states.capacity,
            "num_drawn": recorder.num_samples,
            "plan": [recorder.schedule.num_samples, recorder.schedule.num_kept],
        }
        arrays = {"plan": recorder.kept_samples, "behaviour": self.behaviour}
        arrays |= trees.named(self.units, "units")
        labels, places = jax.tree.map(
            lambda a: a[..., : recorder.n], (states.labels, states.places)
        )
        arrays |= trees.named(states.replace(labels=labels, places=places), "state")
        arrays = {name.replace("state/prior/", _PRIOR): a for name, a in arrays.items()}
        if recorder.num_samples:
            draws = recorder.draws()
            arrays |= draws.to_arrays("draws") | trees.named(draws.atoms, "draws/atoms")
        archives.write(self.path, header, arrays, often=True)
        self.due = began + (time.monotonic() - began) / WRITING_SHARE

    def _settings(self, recorder: Recorder) -> dict[str, Any]:
        schedule = recorder.schedule  # which changes from round to round
        return self.settings | {"num_warmup": schedule.num_warmup, "thin": schedule.thin}


def _has_content(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def _digest(array: Any) -> str:
    """Sparse counts have that of their dense form."""
    digest, is_sparse = hashlib.sha256(), isinstance(array, SparseCounts)
    array = array if is_sparse else np.ascontiguousarray(array)
    for block in array.blocks() if is_sparse else [array]:
        digest.update(block.tobytes())
    return f"{array.shape} {digest.hexdigest()[:24]} "


def _of_observation(table: Table) -> str | None:
    if not table.is_indirect:
        return None
    return _digest(np.stack([*table.all_bounds(), table.all_errors()]))


def _described(value: Any) -> Any:
    """A setting as JSON. Code cannot be described, so `_behaviour` tries it out."""
    if getattr(value, "is_code", False):
        return type(value).__name__
    if isinstance(value, Parameters):
        given = {name: _described(v) for name, v in value.fields().items() if v is not None}
        return {type(value).__name__: given}
    if isinstance(value, tuple):
        return [_described(part) for part in value]
    if value is None or isinstance(value, str):
        return value
    return float(value) if np.ndim(value) == 0 else _digest(np.asarray(value, float))


def _behaviour(family: Family, data: Any) -> np.ndarray:
    """The densities that a family of the user's code gives at a fixed point."""
    if not has_users_code(family) or not (has_marginal(family) or needs_gradients(family)):
        return np.zeros(0)

    def densities(data: Any) -> Any:
        if has_marginal(family):
            now = family.replace(**{name: p.mean for name, p in family.hyperpriors().items()})
            return now.log_predictive(now.empty_statistics(data), data)
        assert needs_gradients(family)
        stream = Stream(np.zeros(2, np.uint32))
        size = jax.eval_shape(family.draw_atom, stream, None).position.size
        atom = Position(jnp.linspace(0.3, 0.7, size))
        return jnp.append(family.log_density(atom, data), family.log_prior(atom))

    return np.asarray(jax.jit(densities)(jax.tree.map(lambda a: a[..., :16], data)))
