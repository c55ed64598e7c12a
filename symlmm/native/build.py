"""From a module's C to a library in the cache. Only the parts that are new get compiled."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from symlmm import cache
from symlmm.codegen.numbers import storage
from symlmm.codegen.parts import split
from symlmm.codegen.render import Code, render_module
from symlmm.errors import CompilerError
from symlmm.native import binding
from symlmm.native.compiler import Compiler
from symlmm.native.waiting import announced

_LIGHT = "-O1", "-fexpensive-optimizations", "-ftree-vectorize", "-fstrict-aliasing"


@dataclass(frozen=True, kw_only=True)
class _Unit:
    name: str
    identity: str  # of all the text that the compiler will read
    text: Callable[[], str]
    flags: tuple[str, ...] = ()


def build(code: Code, numbers: int, compiler: Compiler, headers: Sequence[str], key: str) -> Path:
    """With room for so many `numbers`, and with a binding if there are Python's `headers`."""
    units, variants = _units(code, numbers, headers), compiler.variants()
    note = cache.key_of("the variant that works", compiler.identity())
    first = int(cache.read(note) or 0)
    with cache.workshop() as folder, announced("compiling"):
        (folder / f"{code.name}.h").write_text(code.header)
        for variant in variants[first:]:
            try:
                path = cache.store(key, _linked(units, variant, folder))
                break
            except CompilerError:
                # A compiler that was killed must not leave a slower kernel in the cache for good.
                if variant is variants[-1] or _accepts(variant, folder):
                    raise
    if (place := variants.index(variant)) > first:
        cache.write(note, str(place).encode(), ".txt")
    return path


def _accepts(variant: Compiler, folder: Path) -> bool:
    """Whether its flags work here at all."""
    probe = render_module("probe", "probe")
    (folder / "probe.h").write_text(probe.header)
    try:
        _linked(_units(probe, 0, ()), variant, folder)
    except CompilerError:
        return False
    return True


def _units(code: Code, numbers: int, headers: Sequence[str]) -> list[_Unit]:
    """Roughly the slowest first, so that the cores finish together."""
    header = binding.without_comments(code.header)
    units = [
        _Unit(
            name=f"{code.name}_{part.name}",
            identity=header + part.source,
            text=partial(str, part.source),
            flags=("-O1",) if part.name in code.cool_parts else _LIGHT * code.is_light,
        )
        for part in sorted(split(code.source), key=lambda part: -len(part.source))
    ]
    if headers:
        flags = tuple(f"-I{folder}" for folder in headers)
        text, name = partial(binding.source, code), binding.module_name(code)
        units.insert(1, _Unit(name="binding", identity=name, text=text, flags=flags))
    if numbers:
        units += [_Unit(name="numbers", identity=storage(numbers), text=partial(storage, numbers))]
    return units


def _linked(units: Sequence[_Unit], compiler: Compiler, folder: Path) -> Path:
    objects, new, identity = [folder / f"{unit.name}.o" for unit in units], {}, compiler.identity()

    def sources() -> Iterator[tuple[Path, Sequence[str]]]:
        for unit, path in zip(units, objects, strict=True):
            if found := cache.read(key := cache.key_of(unit.identity, unit.flags, identity)):
                path.write_bytes(found)
                continue
            new[key] = path
            path.with_suffix(".c").write_text(unit.text())
            yield path.with_suffix(".c"), unit.flags

    compiler.compile(sources())
    compiler.link(objects, library := folder / "library.so")
    for key, path in new.items():
        cache.store(key, path)
    return library
