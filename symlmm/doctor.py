"""What symlmm finds on this machine."""

import platform
import shlex
import subprocess
from collections.abc import Iterator
from typing import Protocol

from symlmm import cache
from symlmm.codegen.render import render_module
from symlmm.native import machine
from symlmm.native.binding import python_headers
from symlmm.native.compiler import find_compiler
from symlmm.native.library import Library, load


class _Probe(Protocol):
    def probe_vector_width(self) -> int: ...
    def probe_openmp(self) -> int: ...


def cache_use() -> str:
    sizes = cache.sizes()
    used, most = map(machine.readable_size, (sum(sizes.values()), cache.limit()))
    count = sum(path.suffix == ".so" for path in sizes)
    return f"{cache.folder()} ({count} kernels, {used} of at most {most})"


def findings() -> Iterator[tuple[str, str]]:
    """One at a time, so that those before a failure are still shown."""
    yield "platform", f"{platform.platform()}, Python {platform.python_version()}"
    yield "memory", machine.readable_size(machine.memory())
    yield "cache", cache_use()
    compiler = find_compiler()
    answer = subprocess.run(
        [*compiler.command, "--version"], capture_output=True, text=True, errors="replace"
    )
    version, _, _ = answer.stdout.partition("\n")
    yield "compiler", f"{shlex.join(compiler.command)}: {version}"
    yield "flags", shlex.join(compiler.flags + compiler.user_flags)
    yield "binding", "compiled by cffi" if python_headers() else "ffi.dlopen, for want of Python.h"
    library: Library[_Probe] = load(render_module("probe", "probe"))
    probe = library.lib
    yield "vector width", f"{probe.probe_vector_width()} doubles"
    threads = f"{machine.cores()}, with OpenMP"
    yield "threads", threads if probe.probe_openmp() else "1: the compiler lacks OpenMP"
