"""Files of one JSON header and named arrays, which are written whole or not at all."""

import contextlib
import functools
import json
import os
import stat
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

HEADER = "header.json"
ALWAYS_PACKED = 2**24  # bytes

Name = str | os.PathLike[str]


def write(
    path: Name, header: dict[str, Any], arrays: dict[str, Any], *, often: bool = False
) -> None:
    """The file takes the path's place only once it is whole and on disk.

    One that is written `often` is not compressed, and reuses the name of its partial file, so
    that killed runs leave at most one. `hold` it first.
    """
    path = Path(path).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}. Create it, then try again.")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    partial = path.with_name(f".{path.name if often else uuid.uuid4().hex}.partial")
    try:
        partial.unlink(missing_ok=True)
        # The file holds the data. One that replaces another is never more open than that was.
        mode = stat.S_IMODE(path.stat().st_mode) if path.exists() else None
        opener = functools.partial(os.open, mode=0o666 if mode is None else 0o600)
        with open(partial, "xb", opener=opener) as file:
            with zipfile.ZipFile(file, "w", compresslevel=1) as archive:
                archive.writestr(HEADER, json.dumps(header))
                for key, array in arrays.items():
                    packs = not often and _is_worth_packing(np.asarray(array))
                    archive.compression = zipfile.ZIP_DEFLATED if packs else zipfile.ZIP_STORED
                    with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if mode is not None:
            with contextlib.suppress(OSError, AttributeError):  # not all systems have groups
                os.chown(partial, -1, path.stat().st_gid)
            # If the group could not be kept, its rights are not handed to another.
            same_group = partial.stat().st_gid == path.stat().st_gid
            with contextlib.suppress(OSError):  # or modes
                partial.chmod(mode if same_group else mode & ~stat.S_IRWXG)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _is_worth_packing(array: np.ndarray) -> bool:
    """The labels of many shuffled rows take seconds to deflate, and lose only a quarter."""
    if array.nbytes <= ALWAYS_PACKED:
        return True
    sample = array.flat[array.size // 2 : array.size // 2 + 2**18].tobytes()
    return 2 * len(zlib.compress(sample, 1)) < len(sample)


def hold(path: Name) -> contextlib.ExitStack:
    """Claim a file for one run, until the result is closed or the process ends."""
    path, release = Path(path).expanduser().resolve(), contextlib.ExitStack()
    if not path.parent.is_dir():
        return release  # writing will say so
    marker = path.with_name(f".{path.name}.lock")
    try:
        release.enter_context(filelock.FileLock(marker, timeout=0))
    except filelock.Timeout:
        raise RuntimeError(
            f"Another run is using the checkpoint {path}. Wait for it, or give a new path."
        ) from None
    except (OSError, NotImplementedError):
        return release  # a folder that is read-only, or has no locks
    release.callback(_remove, marker)
    return release


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def read(
    path: Name, kind: str, version: int, mend: str, *, header_only: bool = False
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a file of this kind, up to this version.

    `mend` is for a file of another kind.
    """
    foreign = ValueError(f"{path} is not a dpslice_jax {kind}. {mend}")
    with Path(path).expanduser().open("rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        with as_damage(path):
            archive = zipfile.ZipFile(file)
            header = json.loads(archive.read(HEADER)) if HEADER in archive.namelist() else None
        if not isinstance(header, dict) or header.get("format") != f"dpslice_jax.{kind}":
            raise foreign
        if header.get("version") not in range(1, version + 1):
            raise newer(
                path,
                f"format version {header.get('version')}, and this release reads up to {version}",
            )
        arrays = {}
        with as_damage(path):
            for name in archive.namelist():
                if name.endswith(".npy") and not header_only:
                    with archive.open(name) as member:
                        arrays[name[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
    return header, arrays


def newer(path: Name, what: str) -> ValueError:
    return ValueError(
        f"{path} was saved by a newer dpslice_jax: it has {what}. Upgrade dpslice_jax."
    )


@contextlib.contextmanager
def as_damage(path: Name) -> Iterator[None]:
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
