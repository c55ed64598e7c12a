"""From a module's C to a library in the cache. Only the parts that are new get compiled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from symlmm import cache
from symlmm.codegen.parts import split
from symlmm.codegen.render import Code, render_module
from symlmm.errors import CompilerError
from symlmm.native import binding
from symlmm.native.compiler import Compiler
from symlmm.native.waiting import announced


@dataclass(frozen=True, kw_only=True)
class _Unit:
    name: str
    identity: str  # of all the text that the compiler will read
    text: Callable[[], str]
    flags: tuple[str, ...]


def build(code: Code, compiler: Compiler, headers: Sequence[str], key: str) -> Path:
    """With a binding, if there are Python's `headers`."""
    units, (*better, plainest) = _units(code, headers), compiler.variants()
    with cache.workshop() as folder, announced("compiling"):
        (folder / f"{code.name}.h").write_text(code.header)
        for variant in better:
            try:
                return cache.store(key, _linked(units, variant, folder))
            except CompilerError:
                # A compiler that was killed must not leave a slower kernel in the cache for good.
                if _accepts(variant, folder):
                    raise
        return cache.store(key, _linked(units, plainest, folder))


def _accepts(variant: Compiler, folder: Path) -> bool:
    """Whether its flags work here at all."""
    probe = render_module("probe", "probe")
    (folder / "probe.h").write_text(probe.header)
    try:
        _linked(_units(probe, ()), variant, folder)
    except CompilerError:
        return False
    return True


def _units(code: Code, headers: Sequence[str]) -> list[_Unit]:
    header = binding.without_comments(code.header)
    units = [
        _Unit(
            name=f"{code.name}_{part.name}",
            identity=header + part.source,
            text=partial(str, part.source),
            flags=("-O1",) if part.is_rare else (),
        )
        for part in split(code.source)
    ]
    if headers:
        flags = tuple(f"-I{folder}" for folder in headers)
        text = partial(binding.source, code)
        units += [_Unit(name="binding", identity=binding.module_name(code), text=text, flags=flags)]
    return units


def _linked(units: Sequence[_Unit], compiler: Compiler, folder: Path) -> Path:
    objects, sources, keys = [], {}, {}
    for unit in units:
        key = cache.key_of(unit.identity, unit.flags, compiler.identity())
        if found := cache.find(key):
            objects.append(found)
        else:
            (path := folder / f"{unit.name}.c").write_text(unit.text())
            sources[path], keys[path] = unit.flags, key
    compiler.compile(sources)
    objects += [cache.store(key, path.with_suffix(".o")) for path, key in keys.items()]
    compiler.link(objects, library := folder / "library.so")
    return library
