"""A C module as a Python object, through cffi."""

import ctypes
import importlib.util
from array import array
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Generic, TypeVar, cast

from symlmm import cache
from symlmm.codegen.numbers import lifted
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


_loaded: dict[tuple[str, bytes], Library[object]] = {}
_copies: dict[str, Iterator[int]] = defaultdict(count)


def load(code: Code) -> Library[Functions]:
    """Compile `code` unless the cache has it, and load it."""
    compiler, headers = find_compiler(code.fused), binding.python_headers()
    module, (code, numbers) = binding.module_name(code) if headers else "", lifted(code)
    bare = replace(code, header=binding.without_comments(code.header))
    key = cache.key_of(bare, len(numbers), compiler.identity(), module)
    if (key, values := array("d", numbers).tobytes()) not in _loaded:
        cache.warn_if_unusable()
        cache.hold(key)
        if not (path := cache.find(key)):
            path = build(code, len(numbers), compiler, headers, key)
            cache.trim()
        try:
            with machine.affinity_kept():
                path = _filled(key, path, values) if numbers else path
                _loaded[key, values] = _import(module, path) if headers else _open(code, path)
        except (ImportError, OSError) as error:
            raise CompilerError(
                f"The compiled kernel could not be loaded: {error}. If its folder is mounted "
                "noexec, set SYMLMM_CACHE_DIR to another."
            ) from error
    return cast("Library[Functions]", _loaded[key, values])


def _filled(key: str, library: Path, numbers: bytes) -> Path:
    """Loaded, and with these numbers. A file is loaded only once, so further ones need copies."""
    while True:
        path = library
        if copy := next(_copies[key]):
            cache.hold(own := cache.key_of(key, copy))
            path = cache.find(own) or cache.write(own, library.read_bytes(), library.suffix)
        take = ctypes.PyDLL(str(path)).symlmm_take_numbers
        take.restype = ctypes.c_void_p
        if address := take():
            ctypes.memmove(address, numbers, len(numbers))
            return path


def _import(module: str, path: Path) -> Library[object]:
    spec = importlib.util.spec_from_file_location(module, path)
    assert spec is not None
    loaded = importlib.util.module_from_spec(spec)
    return Library(loaded.ffi, loaded.lib)


def _open(code: Code, path: Path) -> Library[object]:
    ffi = binding.declared(code)
    return Library(ffi, ffi.dlopen(str(path)))
