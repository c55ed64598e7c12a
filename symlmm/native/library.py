"""A C module as a Python object, through cffi."""

import importlib.util
import io
import platform
import re
import sysconfig
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar, cast

import cffi

from symlmm.codegen.render import Code
from symlmm.errors import CompilerError
from symlmm.native import cache, machine
from symlmm.native.compiler import Compiler, find_compiler
from symlmm.native.handles import FFI
from symlmm.native.waiting import announced

Functions = TypeVar("Functions", covariant=True)


@dataclass(frozen=True)
class Library(Generic[Functions]):
    """`Functions` is a protocol that repeats the module's header for the type checker."""

    ffi: FFI
    lib: Functions


# The binding only passes arguments on, and optimizing it would take a sixth of a first compile.
_UNOPTIMIZED = '#if defined __GNUC__ && !defined __clang__\n#pragma GCC optimize("O0")\n#endif\n'

_loaded: dict[str, Library[object]] = {}
_parsing = threading.Lock()  # cffi shares one C parser among all threads


def python_headers() -> list[str]:
    """The folders that hold Python's C headers; none if they are not installed."""
    folders = [sysconfig.get_path("include"), sysconfig.get_path("platinclude")]
    return folders if Path(folders[0], "Python.h").exists() else []


def load(code: Code) -> Library[Functions]:
    """Compile `code` unless the cache has it, and load it."""
    compiler, headers = find_compiler(code.fused), python_headers()
    binding = (sysconfig.get_config_var("EXT_SUFFIX"), cffi.__version__) if headers else None
    system = (platform.machine(), platform.libc_ver(), machine.cpu_features())
    key = cache.digest(repr((code, compiler.identity(), binding, system)).encode())
    if key not in _loaded:
        module = f"_symlmm_{key}"
        path = cache.fetch(key, lambda output: _build(code, compiler, module, headers, output))
        try:
            with machine.affinity_kept():
                _loaded[key] = _import(module, path) if headers else _open(code, path)
        except (ImportError, OSError) as error:
            raise CompilerError(
                f"The compiled kernel could not be loaded: {error}. If its folder is mounted "
                "noexec, set SYMLMM_CACHE_DIR to another."
            ) from error
    return cast("Library[Functions]", _loaded[key])


def _declared(code: Code) -> cffi.FFI:
    """An FFI that knows the header, less the preprocessor lines that cffi cannot read."""
    text = re.sub(r"#ifdef __cplusplus.*?#endif", "", code.header, flags=re.DOTALL)
    ffi = cffi.FFI()
    with _parsing:
        ffi.cdef(re.sub(r"^#.*$", "", text, flags=re.MULTILINE))
    return ffi


def _build(code: Code, compiler: Compiler, module: str, headers: list[str], output: Path) -> None:
    sources = [output.with_name(f"{code.name}.c")]
    sources[0].write_text(code.source)
    output.with_name(f"{code.name}.h").write_text(code.header)
    if headers:
        ffi, binding = _declared(code), io.StringIO()
        ffi.set_source(module, f'#include "{code.name}.h"', compiler_verbose=False)
        ffi.emit_c_code(binding)
        sources.append(output.with_name("binding.c"))
        sources[1].write_text(_UNOPTIMIZED + binding.getvalue())
    with announced("compiling"):
        compiler.build(sources, output, [f"-I{folder}" for folder in headers])


def _import(module: str, path: Path) -> Library[object]:
    spec = importlib.util.spec_from_file_location(module, path)
    assert spec is not None
    loaded = importlib.util.module_from_spec(spec)
    return Library(loaded.ffi, loaded.lib)


def _open(code: Code, path: Path) -> Library[object]:
    ffi = _declared(code)
    return Library(ffi, ffi.dlopen(str(path)))
