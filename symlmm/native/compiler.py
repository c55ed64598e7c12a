"""Finding a C compiler and running it."""

import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from symlmm.errors import CompilerError
from symlmm.native import machine

# The two -fno flags let sqrt and ?: vectorize. Unlike fast-math they change no value.
_FLAGS = ("-std=c99", "-O3", "-fPIC", "-pipe", "-fno-math-errno", "-fno-trapping-math")
_UNSAFE = {"-Ofast", "-ffast-math", "-funsafe-math-optimizations", "-ffinite-math-only"}
_TIME_LIMIT = 900
# Python's threads take turns. A forked child gets a lock of its own, which nobody holds.
_turn: dict[int, threading.Lock] = defaultdict(threading.Lock)

_HOW_TO_INSTALL = (
    "Install one (Debian or Ubuntu: apt install gcc; Fedora: dnf install gcc; macOS: "
    "xcode-select --install; anywhere: pip install ziglang), or name it in the variable CC."
)


@dataclass(frozen=True)
class Compiler:
    command: tuple[str, ...]
    program: Path
    flags: tuple[str, ...]
    user_flags: tuple[str, ...]  # which come last, and so prevail

    def identity(self) -> str:
        """Changes when the compiler, its flags or the system do; found without running it."""
        status = self.program.stat()
        system = (platform.machine(), platform.libc_ver(), machine.cpu_features())
        return repr((self, status.st_size, status.st_mtime_ns, system))

    def variants(self) -> list["Compiler"]:
        """The best first: with OpenMP, and for this CPU."""
        # Code for one CPU is safe to cache only if the key can tell CPUs apart.
        native = ["-march=native"] if machine.cpu_features() else []
        choices: tuple[list[str], ...] = ([*native, "-fopenmp"], native, ["-fopenmp"], [])
        return [replace(self, flags=(*optional, *self.flags)) for optional in choices]

    def compile(self, sources: Iterable[tuple[Path, Sequence[str]]]) -> None:
        """Each with its own flags, into an object beside it."""
        self._run((path.with_suffix(".o"), [*own, "-c", str(path)]) for path, own in sources)

    def link(self, objects: Sequence[Path], output: Path) -> None:
        # Kernels share their names, so each must call its own even if Python loads them globally.
        is_mac = platform.system() == "Darwin"
        lookup = ["-undefined", "dynamic_lookup"] if is_mac else ["-Wl,-Bsymbolic"]
        self._run([(output, ["-shared", *lookup, *map(str, objects), "-lm"])])

    def _run(self, jobs: Iterable[tuple[Path, Sequence[str]]]) -> None:
        """As many at once as there are cores. Each must write the file that it is listed with."""
        running: list[_Job] = []

        def wait_for_fewer_than(count: int) -> None:
            while len(running) >= count:
                time.sleep(0.002)
                running[:] = [job for job in running if not job.is_done()]

        with _turn[os.getpid()], ExitStack() as stack:
            try:
                for output, words in jobs:
                    command = [*self.command, *self.flags, *words, *self.user_flags]
                    running.append(_Job(command, output))
                    stack.callback(running[-1].stop)
                    wait_for_fewer_than(machine.cores())
                wait_for_fewer_than(1)
            except (OSError, subprocess.TimeoutExpired) as error:
                raise CompilerError(f"The C compiler did not run: {error}") from error


class _Job:
    def __init__(self, command: list[str], output: Path) -> None:
        self._command, self._output = [*command, "-o", str(output)], output
        self._deadline, self._log = time.monotonic() + _TIME_LIMIT, output.with_suffix(".log")
        output.unlink(missing_ok=True)
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                self._command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=log,
                # Zig needs a cache of its own, and the home folder may be read-only.
                env={"ZIG_GLOBAL_CACHE_DIR": str(output.parents[1] / "zig"), **os.environ},
            )

    def is_done(self) -> bool:
        if self._process.poll() is None:
            if time.monotonic() > self._deadline:
                raise subprocess.TimeoutExpired(self._command, _TIME_LIMIT)
            return False
        if self._process.returncode or not self._output.exists():
            raise CompilerError(
                f"The C compiler failed:\n{shlex.join(self._command)}\n"
                f"{self._log.read_text(errors='replace')[-2000:]}\nCheck the variables CC and "
                "SYMLMM_CFLAGS; `symlmm doctor` tests the compiler."
            )
        return True

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()


def _words(variable: str) -> list[str]:
    text = os.environ.get(variable, "")
    try:
        return [text] if os.path.isfile(text) else shlex.split(text)
    except ValueError as error:
        raise CompilerError(f"The variable {variable} cannot be read: {error}.") from None


def find_compiler(fused: bool = True) -> Compiler:
    """The one that CC names, else the system's, else the ziglang package's."""
    chosen, extra = _words("CC"), tuple(_words("SYMLMM_CFLAGS"))
    if unsafe := _UNSAFE.intersection([*chosen, *extra]):
        raise CompilerError(f"Remove {min(unsafe)} from CC or SYMLMM_CFLAGS: it hides a blow-up.")
    flags = (*_FLAGS, f"-ffp-contract={'fast' if fused else 'off'}")
    for name, *options in [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if path := shutil.which(name):
            return Compiler((os.path.abspath(path), *options), Path(path).resolve(), flags, extra)
    if chosen:
        raise CompilerError(f"The C compiler CC={chosen[0]} was not found. {_HOW_TO_INSTALL}")
    if (zig := importlib.util.find_spec("ziglang")) and zig.origin:
        return Compiler((sys.executable, "-m", "ziglang", "cc"), Path(zig.origin), flags, extra)
    raise CompilerError(f"No C compiler was found. {_HOW_TO_INSTALL}")
