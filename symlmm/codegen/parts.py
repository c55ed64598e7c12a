"""Cuts a generated file of C into parts that compile side by side.

A definition that begins with PART(name) goes to that part, and one with RARE to a part that is
hardly optimized. Each part takes copies of the unmarked static functions that it needs, and no
others, so one that calls no formula has the same text for many models.
"""

import re
from dataclasses import dataclass

# As the templates write a function: its head and both braces begin their lines.
_DEFINITION = re.compile(
    r"^(?:PART\((?P<part>\w+)\)\n|(?P<rare>RARE) )?(?P<static>static )?"
    r"(?P<head>\w[\w *]*?\b(?P<name>\w+)\([^;{}]*\))\n(?P<body>\{\n(?:.*\n)*?\})$",
    re.MULTILINE,
)
_WORD = re.compile(r"[A-Za-z_]\w*")
_HIDDEN = '__attribute__((visibility("hidden")))'


@dataclass(frozen=True)
class Part:
    name: str
    source: str


def split(source: str) -> list[Part]:
    definitions = {found["name"]: found for found in _DEFINITION.finditer(source)}
    calls = {name: _names_in(found["body"], definitions) for name, found in definitions.items()}
    always = _names_in(_DEFINITION.sub("", source), definitions)  # by macros and one-line functions
    homes = {name: _home(found) for name, found in definitions.items()}

    def text_of(part: str) -> str:
        needed, waiting = set(), {name for name in homes if homes[name] == part} | always
        while waiting:
            needed.add(name := waiting.pop())
            if homes[name] in (part, None):
                waiting |= calls[name] - needed
        return _DEFINITION.sub(
            lambda found: _in_part(found, part) if found["name"] in needed else "", source
        )

    names = dict.fromkeys(["main", *filter(None, homes.values())])
    return [Part(name, text_of(name)) for name in names]


def _names_in(text: str, definitions: dict[str, re.Match[str]]) -> set[str]:
    return set(_WORD.findall(text)) & definitions.keys()


def _home(found: re.Match[str]) -> str | None:
    """None for a function that is copied."""
    return "rare" if found["rare"] else found["part"] or (None if found["static"] else "main")


def _in_part(found: re.Match[str], part: str) -> str:
    if (home := _home(found)) is None:
        return found[0]
    marker = "RARE " if found["rare"] else "" if home == "main" else f"PART({home})\n"
    head = marker + f"{_HIDDEN} " * bool(found["static"]) + found["head"]
    return f"{head}\n{found['body']}" if home == part else f"{head};"
