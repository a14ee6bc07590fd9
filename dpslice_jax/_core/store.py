"""A folder of files that can be made again, shared between processes and bounded in size.

Nothing here raises: a file that is damaged, or a folder that cannot be written, costs only time.
"""

import contextlib
import hashlib
import os
import stat
import uuid
import zlib
from pathlib import Path

import platformdirs

MOST_BYTES = 512 * 2**20
SUFFIX = ".dpslice"
_OFF = ("", "0", "off", "false", "no", "none")


def folder() -> Path | None:
    """`DPSLICE_CACHE` moves it, or switches it off."""
    given = os.environ.get("DPSLICE_CACHE")
    if given is not None and given.strip().lower() in _OFF:
        return None
    try:
        found = Path(given).expanduser() if given else platformdirs.user_cache_path("dpslice_jax")
        found.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError, KeyError):  # the last two where there is no home
        return None
    return found


def read(key: str) -> bytes | None:
    if (place := folder()) is None:
        return None
    path = place / f"{key}{SUFFIX}"
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            check, packed = file.read(32), file.read()
    except OSError:
        return None
    if check != _checksum(key, packed):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the files unused for longest go first
    return zlib.decompress(packed)


def write(key: str, content: bytes) -> None:
    if (place := folder()) is None:
        return
    packed, partial = zlib.compress(content, 1), place / f"{uuid.uuid4().hex}{SUFFIX}"
    with contextlib.suppress(OSError):
        try:
            with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as f:
                f.write(_checksum(key, packed) + packed)
            partial.replace(place / f"{key}{SUFFIX}")
        finally:
            partial.unlink(missing_ok=True)
        _trim(place)


def _checksum(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


def _is_private(found: os.stat_result) -> bool:
    """The files hold code that will be run, so nobody else may have written one."""
    if not hasattr(os, "getuid"):
        return True
    return found.st_uid == os.getuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _trim(place: Path) -> None:
    files, total = [], 0
    for path in place.glob(f"*{SUFFIX}"):
        with contextlib.suppress(OSError):  # another process may be trimming too
            found = path.stat()
            files.append((found.st_mtime, found.st_size, path))
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
