"""cffi's view of a module's header, and the C through which Python calls it."""

import io
import re
import sysconfig
import threading
from pathlib import Path

import cffi

from symlmm import cache
from symlmm.codegen.render import Code

# It only passes arguments on. As a flag, -O0 would make Zig add its sanitizer.
_UNOPTIMIZED = '#if defined __GNUC__ && !defined __clang__\n#pragma GCC optimize("O0")\n#endif\n'

_parsing = threading.Lock()  # cffi shares one C parser among all threads


def python_headers() -> list[str]:
    """The folders that hold Python's C headers; none if they are not installed."""
    folders = [sysconfig.get_path("include"), sysconfig.get_path("platinclude")]
    return folders if Path(folders[0], "Python.h").exists() else []


def without_comments(text: str) -> str:
    return re.sub(r"/\*.*?\*/", "", text, flags=re.DOTALL)


def _declarations(code: Code) -> str:
    """Less what cffi cannot read, and the constants that would only tell models apart."""
    text = re.sub(r"#ifdef __cplusplus.*?#endif", "", code.header, flags=re.DOTALL)
    text = re.sub(r"^#.*$", "", without_comments(text), flags=re.MULTILINE)

    def if_used(enum: re.Match[str]) -> str:
        return enum[0] * any(text.count(name) > 1 for name in re.findall(r"[A-Z]\w+", enum[0]))

    return re.sub(r"^enum \{.*?\};", if_used, text, flags=re.DOTALL | re.MULTILINE)


def module_name(code: Code) -> str:
    """The same for all that can share a binding."""
    python = sysconfig.get_config_var("EXT_SUFFIX"), cffi.__version__
    return f"_symlmm_{cache.key_of(code.name, _declarations(code), python)}"


def declared(code: Code) -> cffi.FFI:
    ffi = cffi.FFI()
    with _parsing:
        ffi.cdef(_declarations(code))
    return ffi


def source(code: Code) -> str:
    ffi, text = declared(code), io.StringIO()
    ffi.set_source(module_name(code), f'#include "{code.name}.h"', compiler_verbose=False)
    ffi.emit_c_code(text)
    return _UNOPTIMIZED + text.getvalue()
