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

import numpy as np

from dpslice_jax import families
from dpslice_jax.families.base import Family
from dpslice_jax.families.units import Units
from dpslice_jax.parameters import GammaPrior
from dpslice_jax.posterior.draws import Draws
from dpslice_jax.tables import Table

FORMAT = "dpslice_jax.posterior"
VERSION = 1
HEADER = "header.json"
_PLAIN = ("num_clusters", "num_components", "alpha", "log_likelihood", "kept", "labels", "counts")

Contents = tuple[Draws, Family, Units, Table]


def write(path: str | os.PathLike[str], contents: Contents) -> None:
    draws, family, units, table = contents
    name = type(family).__name__
    if getattr(families, name, None) is not type(family):
        raise TypeError(f"Only the families of dpslice_jax.families can be saved, not {name}.")
    arrays = {key: getattr(draws, key) for key in _PLAIN} | {"data": table.values}
    groups = {
        "hyperparameters": draws.hyperparameters,
        "atoms": draws.atoms._asdict(),
        "units": units._asdict(),
    }
    for key, value in family.fields().items():
        if isinstance(value, GammaPrior):
            groups[f"priors/{key}"] = value.fields()
        else:
            arrays[f"family/{key}"] = value
    arrays |= {f"{group}/{k}": v for group, members in groups.items() for k, v in members.items()}
    header = {"format": FORMAT, "version": VERSION, "family": name, "columns": table.columns}
    header |= {"method": draws.method, "truncation": draws.truncation}

    with (
        _replacing(Path(path)) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(HEADER, json.dumps(header))
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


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


def read(path: str | os.PathLike[str]) -> Contents:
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
            return _contents(header, archive)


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


def _contents(header: dict[str, Any], archive: zipfile.ZipFile) -> Contents:
    tree: dict[str, Any] = {"hyperparameters": {}, "priors": {}}
    for name in archive.namelist():
        if name.endswith(".npy"):
            *groups, key = name.removesuffix(".npy").split("/")
            branch = tree
            for group in groups:
                branch = branch.setdefault(group, {})
            with archive.open(name) as member:
                branch[key] = np.lib.format.read_array(member, allow_pickle=False)

    priors = {key: GammaPrior.unchecked(**parts) for key, parts in tree["priors"].items()}
    family = getattr(families, header["family"]).unchecked(**tree["family"], **priors)
    draws = Draws(
        **{key: tree[key] for key in _PLAIN},
        hyperparameters={key: tree["hyperparameters"][key] for key in priors},
        atoms=family.atom_type(**tree["atoms"]),
        method=header["method"],
        truncation=header["truncation"],
    )
    columns = header["columns"] and tuple(header["columns"])
    return draws, family, Units(**tree["units"]), Table(tree["data"], columns)
