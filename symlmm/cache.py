"""What is slow to make, on disk: libraries, the objects in them, and compiled templates.

An entry is <cache>/<key>/<hash of its contents>, built elsewhere and renamed into place. So
there are no locks to go stale, racing processes cannot harm each other, and a damaged file is
recognized before it is loaded. A process lists the entries that it has loaded in a lease, which
the system unlocks when it ends.
"""

import atexit
import hashlib
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO

import platformdirs

from symlmm.errors import CompilerError, InputError, warn

_WORKSHOP, _LEASE, _ABANDONED_AFTER = "build-", "lease-", 24 * 3600
_DEFAULT_LIMIT = 250e6
_UNITS = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_leases: dict[tuple[Path, int], IO[bytes]] = {}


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


def _entry(key: str) -> tuple[Path, bytes] | None:
    with suppress(OSError):
        for path in (folder() / key).glob("*"):
            if digest(content := path.read_bytes()) == path.stem:
                with suppress(OSError):
                    os.utime(path)
                return path, content
            path.unlink()
    return None


def find(key: str) -> Path | None:
    """The file stored under `key`, if it is whole. Only `hold` keeps it there."""
    return found[0] if (found := _entry(key)) else None


def read(key: str) -> bytes | None:
    return found[1] if (found := _entry(key)) else None


def write(key: str, content: bytes, suffix: str) -> Path:
    with workshop() as scratch:
        (path := scratch / f"new{suffix}").write_bytes(content)
        return store(key, path)


def _stored() -> dict[Path, os.stat_result]:
    """Other processes may be building or deleting meanwhile."""
    found: dict[Path, os.stat_result] = {}
    for entry in folder().iterdir():
        with suppress(OSError):
            if not entry.name.startswith((_WORKSHOP, _LEASE)):
                found |= {path: path.stat() for path in entry.iterdir() if not path.is_dir()}
    return found


def sizes() -> dict[Path, int]:
    """Of the stored files."""
    return {path: status.st_size for path, status in _stored().items()}


def limit() -> float:
    if not (text := os.environ.get("SYMLMM_CACHE_SIZE", "").strip()):
        return _DEFAULT_LIMIT
    if not (found := re.fullmatch(r"(\d+\.?\d*(?:e\d\d?)?) *([kmgt]?)i?b?", text.lower())):
        raise InputError(f"SYMLMM_CACHE_SIZE must be a size such as 500MB or 2GB, not {text!r}.")
    return float(found[1]) * _UNITS[found[2]]


def hold(key: str) -> None:
    """Keeps an entry for as long as this process lives."""
    with suppress(OSError, ImportError):
        lease = _leases.get(owner := (folder(), os.getpid()))
        if not lease or not os.fstat(lease.fileno()).st_nlink:
            handle, name = tempfile.mkstemp(prefix=_LEASE, dir=owner[0])
            lease = _leases[owner] = os.fdopen(handle, "ab", buffering=0)
            atexit.register(_end_lease, lease, Path(name), owner[1])
            _lock(lease)
        lease.write(f"{key}\n".encode())


def _lock(lease: IO[bytes]) -> None:
    import fcntl

    fcntl.flock(lease, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _end_lease(lease: IO[bytes], path: Path, owner: int) -> None:
    lease.close()
    if os.getpid() == owner:
        path.unlink(missing_ok=True)


def _held() -> set[str]:
    keys: set[str] = set()
    for path in folder().glob(f"{_LEASE}*"):
        with suppress(OSError), path.open("r+b") as lease:
            if own := lease.read().decode().split():  # an empty one may not be locked yet
                try:
                    _lock(lease)
                    path.unlink()
                except (OSError, ImportError):
                    keys.update(own)
    return keys


def trim(size: float | None = None) -> None:
    """To this size or the limit. What was used longest ago goes first, and nothing that is held."""
    stored = _stored()
    excess = sum(status.st_size for status in stored.values()) - (limit() if size is None else size)
    if excess <= 0:
        return
    held = _held()
    for path, status in sorted(stored.items(), key=lambda item: item[1].st_mtime_ns):
        if excess > 0 and path.parent.name not in held:
            with suppress(OSError):
                if path.stat().st_mtime_ns == status.st_mtime_ns:  # or it has just been found
                    path.unlink()
                    excess -= status.st_size
                    path.parent.rmdir()


def clear() -> None:
    trim(0)
    shutil.rmtree(folder() / "zig", ignore_errors=True)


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
    while True:
        home = _made(built.parents[1] / key)
        try:
            return built.replace(home / name)
        except FileNotFoundError:
            if not built.exists():  # or else another process has just trimmed that folder away
                raise


def _remove_abandoned(root: Path) -> None:
    for scratch in root.glob(f"{_WORKSHOP}*"):
        with suppress(OSError):
            if time.time() - scratch.stat().st_mtime > _ABANDONED_AFTER:
                shutil.rmtree(scratch)
