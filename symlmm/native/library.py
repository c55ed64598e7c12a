"""A C module as a Python object, through cffi."""

import importlib.util
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar, cast

from symlmm import cache
from symlmm.codegen.render import Code
from symlmm.errors import CompilerError
from symlmm.native import binding, machine
from symlmm.native.build import build
from symlmm.native.compiler import find_compiler
from symlmm.native.handles import FFI

Functions = TypeVar("Functions", covariant=True)


@dataclass(frozen=True)
class Library(Generic[Functions]):
    """`Functions` is a protocol that repeats the module's header for the type checker."""

    ffi: FFI
    lib: Functions


_loaded: dict[str, Library[object]] = {}


def load(code: Code) -> Library[Functions]:
    """Compile `code` unless the cache has it, and load it."""
    compiler, headers = find_compiler(code.fused), binding.python_headers()
    module = binding.module_name(code) if headers else ""
    key = cache.key_of(code, compiler.identity(), module)
    if key not in _loaded:
        cache.warn_if_unusable()
        path = cache.find(key) or build(code, compiler, headers, key)
        try:
            with machine.affinity_kept():
                _loaded[key] = _import(module, path) if headers else _open(code, path)
        except (ImportError, OSError) as error:
            raise CompilerError(
                f"The compiled kernel could not be loaded: {error}. If its folder is mounted "
                "noexec, set SYMLMM_CACHE_DIR to another."
            ) from error
    return cast("Library[Functions]", _loaded[key])


def _import(module: str, path: Path) -> Library[object]:
    spec = importlib.util.spec_from_file_location(module, path)
    assert spec is not None
    loaded = importlib.util.module_from_spec(spec)
    return Library(loaded.ffi, loaded.lib)


def _open(code: Code, path: Path) -> Library[object]:
    ffi = binding.declared(code)
    return Library(ffi, ffi.dlopen(str(path)))
