"""Finding a C compiler and running it."""

import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from symlmm.errors import CompilerError
from symlmm.native import machine

# The two -fno flags let sqrt and ?: vectorize. Unlike fast-math they change no value.
_FLAGS = ("-std=c99", "-O3", "-fPIC", "-shared", "-fno-math-errno", "-fno-trapping-math")
_UNSAFE = {"-Ofast", "-ffast-math", "-funsafe-math-optimizations", "-ffinite-math-only"}
_TIME_LIMIT = 900

_HOW_TO_INSTALL = (
    "Install one (Debian or Ubuntu: apt install gcc; Fedora: dnf install gcc; macOS: "
    "xcode-select --install; anywhere: pip install ziglang), or name it in the variable CC."
)


@dataclass(frozen=True)
class Compiler:
    command: tuple[str, ...]
    program: Path
    flags: tuple[str, ...]

    def identity(self) -> str:
        """Changes when the compiler or its flags do, and is found without running it."""
        status = self.program.stat()
        return repr((self, status.st_size, status.st_mtime_ns))

    def build(self, sources: Sequence[Path], output: Path, extra: Sequence[str] = ()) -> None:
        """Compile a shared library, with OpenMP and for this CPU where the compiler can."""
        # Code for one CPU is safe to cache only if the key can tell CPUs apart.
        native = ["-march=native"] if machine.cpu_features() else []
        if platform.system() == "Darwin":
            extra = [*extra, "-undefined", "dynamic_lookup"]
        for optional in ([*native, "-fopenmp"], native, ["-fopenmp"], []):
            command = [*self.command, *optional, *self.flags, *extra, *map(str, sources)]
            command += ["-o", str(output), "-lm"]
            try:
                result = subprocess.run(
                    command,
                    stdin=subprocess.DEVNULL,
                    capture_output=True,
                    text=True,
                    errors="replace",
                    timeout=_TIME_LIMIT,
                    # Zig needs a cache of its own, and the home folder may be read-only.
                    env={"ZIG_GLOBAL_CACHE_DIR": str(output.parents[1] / "zig"), **os.environ},
                )
            except (OSError, subprocess.TimeoutExpired) as error:
                raise CompilerError(f"The C compiler did not run: {error}") from error
            if result.returncode == 0 and output.exists():
                return
        raise CompilerError(
            f"The C compiler failed:\n{shlex.join(command)}\n{result.stderr[-2000:]}\n"
            "Check the variables CC and SYMLMM_CFLAGS; `symlmm doctor` tests the compiler."
        )


def _words(variable: str) -> list[str]:
    text = os.environ.get(variable, "")
    try:
        return [text] if os.path.isfile(text) else shlex.split(text)
    except ValueError as error:
        raise CompilerError(f"The variable {variable} cannot be read: {error}.") from None


def find_compiler(fused: bool = True) -> Compiler:
    """The one that CC names, else the system's, else the ziglang package's."""
    chosen, extra = _words("CC"), _words("SYMLMM_CFLAGS")
    if unsafe := _UNSAFE.intersection(chosen + extra):
        raise CompilerError(f"Remove {min(unsafe)} from CC or SYMLMM_CFLAGS: it hides a blow-up.")
    flags = (*_FLAGS, f"-ffp-contract={'fast' if fused else 'off'}", *extra)
    for name, *options in [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if path := shutil.which(name):
            return Compiler((os.path.abspath(path), *options), Path(path).resolve(), flags)
    if chosen:
        raise CompilerError(f"The C compiler CC={chosen[0]} was not found. {_HOW_TO_INSTALL}")
    if (zig := importlib.util.find_spec("ziglang")) and zig.origin:
        return Compiler((sys.executable, "-m", "ziglang", "cc"), Path(zig.origin), flags)
    raise CompilerError(f"No C compiler was found. {_HOW_TO_INSTALL}")
