"""The file format of a saved posterior, which `docs/file-format.md` describes."""

import contextlib
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from dpslice_jax import families
from dpslice_jax.families.base import Family
from dpslice_jax.families.units import Units
from dpslice_jax.parameters import GammaPrior
from dpslice_jax.posterior.draws import Draws
from dpslice_jax.posterior.simulation import draw_base_atoms
from dpslice_jax.streams import float_type
from dpslice_jax.tables import Table

FORMAT = "dpslice_jax.posterior"
VERSION = 1
HEADER = "header.json"
_PLAIN = ("num_clusters", "num_components", "alpha", "log_likelihood", "kept", "labels", "counts")

Contents = tuple[Draws, Family, Units, Table]


def write(path: str | os.PathLike[str], contents: Contents) -> None:
    draws, family, units, table = contents
    arrays = {key: getattr(draws, key) for key in _PLAIN} | {"data": table.values}
    for group, members in {
        "hyperparameters": draws.hyperparameters,
        "units": units._asdict(),
    }.items():
        arrays |= {f"{group}/{key}": value for key, value in members.items()}
    header = {"format": FORMAT, "version": VERSION, "columns": table.columns}
    header |= {"levels": table.levels, "method": draws.method, "truncation": draws.truncation}
    header |= _put_family(arrays, "", family, draws.atoms)

    with (
        _replacing(Path(path)) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(HEADER, json.dumps(header))
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def _put_family(arrays: dict[str, Any], prefix: str, family: Family, atoms: Any) -> dict[str, Any]:
    """Add a family's arrays and its atoms', and return its part of the header."""
    name = type(family).__name__
    if getattr(families, name, None) is not type(family) or isinstance(family, families.Custom):
        arrays |= {f"{prefix}atoms/{i}": a for i, a in enumerate(jax.tree.leaves(atoms))}
        return {"family": "Custom", "class": name}
    header: dict[str, Any] = {"family": name, "settings": family.statics()}
    if isinstance(family, families.Mixed):
        parts = enumerate(zip(family.parts, atoms, strict=True))
        return header | {"parts": [_put_family(arrays, f"parts/{i}/", *part) for i, part in parts]}
    arrays |= {f"{prefix}atoms/{key}": value for key, value in atoms._asdict().items()}
    for key, value in family.children().items():
        if isinstance(value, GammaPrior):
            arrays |= {f"{prefix}priors/{key}/{k}": v for k, v in value.fields().items()}
        else:
            arrays[f"{prefix}family/{key}"] = value
    return header


def _get_family(header: dict[str, Any], tree: dict[str, Any]) -> tuple[Family, Any]:
    kind = getattr(families, header["family"])
    settings = {key: _as_tuples(value) for key, value in header.get("settings", {}).items()}
    if "parts" in header:
        found = [_get_family(part, tree["parts"][str(i)]) for i, part in enumerate(header["parts"])]
        parts, atoms = zip(*found, strict=True)
        return kind.unchecked(parts=parts, **settings), atoms
    priors = {key: GammaPrior.unchecked(**v) for key, v in tree.get("priors", {}).items()}
    return kind.unchecked(**tree["family"], **priors, **settings), kind.atom_type(**tree["atoms"])


def _get_own_family(tree: dict[str, Any], family: Family, table: Table) -> tuple[Family, Any]:
    """The user's family, prepared again, and the saved atoms in its structure."""
    working, units = family.prepare(table)
    working = jax.tree.map(lambda a: np.asarray(a, float_type()), working)
    example = working.encode(table.rows(slice(1)), units)
    learned = {name: np.asarray(prior.mean)[None] for name, prior in working.hyperpriors().items()}
    one = draw_base_atoms(np.random.default_rng(0), working, example, learned, 1)
    saved = [
        a
        for part in [tree, *tree.get("parts", {}).values()]
        for a in part.get("atoms", {}).values()
    ]
    if [a.shape[1:] for a in saved] != [a.shape[1:] for a in jax.tree.leaves(one)]:
        raise ValueError("The saved atoms do not fit this family. Pass the one that was sampled.")
    return working, jax.tree.unflatten(jax.tree.structure(one), saved)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the path's place only once it is whole and on disk."""
    path = path.expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}. Create it, then save again.")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], given: Family | None = None) -> Contents:
    foreign = ValueError(f"{path} is not a dpslice_jax posterior. Give a file from Posterior.save.")
    with Path(path).expanduser().open("rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        with _as_damage(path):
            archive = zipfile.ZipFile(file)
            header = json.loads(archive.read(HEADER)) if HEADER in archive.namelist() else None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise foreign
        if header.get("version") != VERSION or header.get("family") not in families.__all__:
            raise ValueError(
                f"{path} was saved by a newer dpslice_jax: it has format version "
                f"{header.get('version')} and family {header.get('family')}, and this release "
                f"reads version {VERSION}. Upgrade dpslice_jax."
            )
        with _as_damage(path):
            tree = _read_arrays(archive)
            table = Table(tree["data"], *(_as_tuples(header.get(k)) for k in ("columns", "levels")))
    own = any("class" in part for part in [header, *header.get("parts", [])])
    if own != isinstance(given, Family):
        raise TypeError(
            f"The family of {path} is code, which a file cannot hold. Pass the same one again, as "
            "in dp.load(path, family)."
            if own
            else f"{path} holds its family. Leave family out."
        )
    found = given and _get_own_family(tree, given, table)
    with _as_damage(path):
        family, atoms = found or _get_family(header, tree)
        draws = Draws(
            **{key: tree[key] for key in _PLAIN},
            hyperparameters={key: tree["hyperparameters"][key] for key in family.hyperpriors()},
            atoms=atoms,
            method=header["method"],
            truncation=header["truncation"],
        )
        return draws, family, Units(**tree["units"]), table


@contextlib.contextmanager
def _as_damage(path: Any) -> Iterator[None]:
    try:
        yield
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        TypeError,
        ValueError,
        RuntimeError,
        OSError,
    ) as error:
        raise ValueError(
            f"{path} is truncated or damaged ({error}). Copy or save it again."
        ) from error


def _read_arrays(archive: zipfile.ZipFile) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            *groups, key = name.removesuffix(".npy").split("/")
            branch = tree
            for group in groups:
                branch = branch.setdefault(group, {})
            with archive.open(name) as member:
                branch[key] = np.lib.format.read_array(member, allow_pickle=False)
    return tree
