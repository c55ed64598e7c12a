"""Templates and their values in; a header and a source file out."""

import functools
import re
import sys
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import TypeAlias

import jinja2
import numpy as np
import sympy as sp
from jinja2.runtime import Context

from symlmm import cache
from symlmm.codegen.intervals import range_to_c
from symlmm.codegen.lines import wrap
from symlmm.codegen.printer import assign, to_c
from symlmm.codegen.program import Program
from symlmm.errors import CompilerError
from symlmm.types import Array, Indices, Variable

Constant: TypeAlias = float | Array | Indices | Sequence["Constant"]  # what C can initialize


@dataclass(frozen=True, kw_only=True)
class Preset:
    """The values of an exported problem's struct."""

    fields: Mapping[str, Constant]
    tables: Mapping[str, object]  # what its pointers point to, as its preset.c.j2 lays them out
    arrays: Mapping[str, Array] = field(default_factory=dict)  # and those that are flat doubles


@dataclass(frozen=True)
class Code:
    """A C module. The source includes the header as "<name>.h"."""

    name: str
    header: str
    source: str
    fused: bool = True  # whether the compiler may fuse a multiplication with an addition
    is_light: bool = False  # whether the compiler's dearest optimizations would gain it nothing
    cool_parts: tuple[str, ...] = ("rare",)  # which are hardly optimized


def label(text: Variable) -> str:
    """A user's name as it may stand in a comment: ASCII that can neither close nor continue it."""
    greek = re.sub(
        r"[α-ωΑ-Ω]", lambda letter: unicodedata.name(letter[0]).split()[-1].lower(), str(text)
    )
    return re.sub(r"[^A-Za-z0-9_()\[\]{},+-]", "_", greek)[:40]


def _initializer(value: Constant) -> str:
    """A number or nested lists of numbers in C."""
    if isinstance(value, np.ndarray | np.generic):
        return _initializer(value.tolist())
    if isinstance(value, list | tuple):
        return "{" + ", ".join(map(_initializer, value)) + "}"
    return repr(int(value) if isinstance(value, IntEnum) else value)


@jinja2.pass_context
def _assign(
    context: Context, values: Sequence[sp.Expr], places: str | Sequence[str], shared: str = "s"
) -> str:
    """After the lines that they need of the template's `program`, if it has one."""
    program, values = context.get("program"), list(values)
    preface, lines = program.code_for(values) if isinstance(program, Program) else ("", {})
    definitions = "".join(f"const double {name} = {to_c(v)};\n" for name, v in lines.items())
    return preface + definitions + assign(values, places, shared)


@jinja2.pass_context
def _add(context: Context, pairs: Sequence[tuple[str, sp.Expr]]) -> str:
    return _assign(context, [value for _, value in pairs], [place for place, _ in pairs])


class _CompiledTemplates(jinja2.BytecodeCache):
    """Compiling them would be most of Python's share of a first call."""

    @staticmethod
    def _key(bucket: jinja2.bccache.Bucket) -> str:
        given = bucket.environment
        options = given.trim_blocks, given.lstrip_blocks, given.keep_trailing_newline
        # A call is compiled for whether its filter takes the context.
        takers = sorted(name for name, f in given.filters.items() if hasattr(f, "jinja_pass_arg"))
        return cache.key_of(
            bucket.key, bucket.checksum, options, takers, jinja2.__version__, sys.version
        )

    def load_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        if content := cache.read(self._key(bucket)):
            bucket.bytecode_from_string(content)

    def dump_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        with suppress(CompilerError):
            cache.write(self._key(bucket), bucket.bytecode_to_string(), ".jinja")


@functools.cache
def _environment() -> jinja2.Environment:
    package = Path(__file__).resolve().parent.parent
    # A wheel holds the templates inside the package, a checkout beside it.
    folder = next(p for p in (package / "templates", package.parent / "templates") if p.is_dir())
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(folder),
        bytecode_cache=_CompiledTemplates(),
        undefined=jinja2.StrictUndefined,
        optimized=False,  # which compiles them faster
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(
        c=lambda value: to_c(sp.sympify(value, strict=True)),
        assign=_assign,
        add=_add,
        define=lambda named, shared: assign(
            list(named.values()), [f"const double {name} =" for name in named], shared
        ),
        initializer=_initializer,
        label=label,
        bounds=range_to_c,
        symbol_names=lambda values: {s.name for s in sp.Tuple(*values).free_symbols},
    )
    return environment


def render(template: str, **values: object) -> str:
    return _environment().get_template(template).render(values)


def render_c(template: str, **values: object) -> str:
    return wrap(render(template, **values))


def render_module(folder: str, name: str, fused: bool = True, **values: object) -> Code:
    """The module that templates/<folder>/ describes, its public names starting with `name`."""
    header, source = (
        render_c(f"{folder}/{file}", name=name, fused=fused, **values)
        for file in ("header.h.j2", "source.c.j2")
    )
    return Code(name=name, header=header, source=source, fused=fused)
