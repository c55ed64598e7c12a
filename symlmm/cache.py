"""What is slow to make, on disk: libraries, the objects in them, and compiled templates.

An entry is <cache>/<key>/<hash of its contents>, built elsewhere and renamed into place. So
there are no locks to go stale, racing processes cannot harm each other, and a damaged file is
recognized before it is loaded.
"""

import atexit
import hashlib
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import platformdirs

from symlmm.errors import CompilerError, warn

_WORKSHOP, _ABANDONED_AFTER = "build-", 24 * 3600


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def key_of(*causes: object) -> str:
    """For what these alone decide."""
    return digest(repr(causes).encode())


def folder() -> Path:
    """SYMLMM_CACHE_DIR or the user's cache folder; failing that, a temporary one."""
    try:
        return _lasting()
    except (OSError, RuntimeError):
        return _temporary()


def warn_if_unusable() -> None:
    try:
        _lasting()
    except (OSError, RuntimeError) as error:
        if os.environ.get("SYMLMM_CACHE_DIR"):
            warn(f"SYMLMM_CACHE_DIR cannot be used ({error}), so compiled kernels are not kept.")


def _lasting() -> Path:
    root = os.environ.get("SYMLMM_CACHE_DIR") or platformdirs.user_cache_dir("symlmm")
    return _private(_made(Path(root).expanduser().absolute()) / f"kernels-{_user()}")


def _user() -> int:
    return os.getuid() if hasattr(os, "getuid") else 0


def _made(path: Path) -> Path:
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    return path


def _private(path: Path) -> Path:
    """Whoever can write to the cache can run code as its user."""
    status = _made(path).lstat()
    if status.st_uid != _user() or path.is_symlink():
        raise PermissionError(f"{path} is a link or belongs to another user")
    if status.st_mode & 0o077:
        path.chmod(0o700)
    if not os.access(path, os.W_OK):
        raise PermissionError(f"{path} is read-only")
    return path


@cache
def _temporary() -> Path:
    path, owner = Path(tempfile.mkdtemp(prefix="symlmm-")), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # and not a forked child
            shutil.rmtree(path, ignore_errors=True)

    return path


def find(key: str) -> Path | None:
    """The file stored under `key`, if it is whole."""
    with suppress(OSError):
        for path in (folder() / key).glob("*"):
            if digest(path.read_bytes()) == path.stem:
                return path
            path.unlink()
    return None


def sizes() -> dict[Path, int]:
    """Of the stored files. Other processes may be building or deleting meanwhile."""
    found: dict[Path, int] = {}
    for entry in folder().iterdir():
        with suppress(OSError):
            if not entry.name.startswith(_WORKSHOP):
                found |= {path: path.stat().st_size for path in entry.iterdir()}
    return found


@contextmanager
def workshop() -> Iterator[Path]:
    """A folder for the time being, in which to build what `store` takes."""
    try:
        _remove_abandoned(root := folder())
        with tempfile.TemporaryDirectory(prefix=_WORKSHOP, dir=root) as scratch:
            yield Path(scratch)
    except OSError as error:
        raise CompilerError(
            f"The kernel could not be stored: {error}. Set SYMLMM_CACHE_DIR to a writable folder."
        ) from error


def store(key: str, built: Path) -> Path:
    """Moves a file from a workshop into the cache."""
    name = digest(built.read_bytes()) + built.suffix
    return built.replace(_made(built.parents[1] / key) / name)


def _remove_abandoned(root: Path) -> None:
    for scratch in root.glob(f"{_WORKSHOP}*"):
        with suppress(OSError):
            if time.time() - scratch.stat().st_mtime > _ABANDONED_AFTER:
                shutil.rmtree(scratch)
