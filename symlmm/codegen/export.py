"""A module and an example program, as files that need no Python."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from symlmm.cache import digest
from symlmm.codegen.render import Code, render_c
from symlmm.errors import InputError


def write_files(
    folder: str | os.PathLike[str],
    kind: str,
    name: str | None,
    generate: Callable[[str], Code],
    **example: object,
) -> list[Path]:
    """`generate` gives the module for a name, and `example` fills templates/<kind>/example.c.j2."""
    plain = generate(kind)
    if name is None:
        name = f"{kind}_{digest(plain.source.encode())[:6]}"
    _check_name(name, plain)
    code = generate(name)
    texts = {
        f"{name}.h": code.header,
        f"{name}.c": code.source,
        f"{name}_example.c": render_c(f"{kind}/example.c.j2", name=name, **example),
    }
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        for file, text in texts.items():
            Path(folder, file).write_bytes(text.encode("ascii"))
    except (OSError, TypeError) as error:
        raise InputError(f"The folder {folder} cannot be written: {error}.") from None
    return [Path(folder, file) for file in texts]


def is_name(name: str) -> bool:
    return isinstance(name, str) and bool(re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name))


def _check_name(name: str, plain: Code) -> None:
    if not is_name(name):
        raise InputError(
            f"name must be up to 40 ASCII letters, digits and underscores, starting with a letter, "
            f"not {name!r}."
        )
    identifiers = set(re.findall(r"\w+", plain.source))
    for prefix, old in ((name, plain.name), (name.upper(), plain.name.upper())):
        wanted = {prefix + ending for ending in re.findall(rf"\b{old}(_\w+)", plain.header)}
        if prefix != old and (taken := wanted & identifiers):
            raise InputError(f"The generated C uses {min(taken)} already; choose another name.")
