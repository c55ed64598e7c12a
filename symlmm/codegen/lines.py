"""Breaks long lines of C, whose lengths depend on names and formulas that no template knows."""

import re
from bisect import bisect
from collections.abc import Iterator

WIDTH = 100
_INDENT = 4

# What to step over, brackets, and the blanks at which a line may break, the most natural first.
_TOKEN = re.compile(
    r'"[^"]*"| */\*.*|(?P<open>[(\[{])|(?P<close>[)\]}])'
    r"|(?P<body>(?<=\)) (?=[a-z*]\S))|(?P<comma>(?<=[,;]) )|(?P<logic> (?=(?:[?:]|&&|\|\|) ))"
    r"|(?P<assignment>(?<=[ +*-]=) )|(?P<sum> (?=[-+] ))|(?P<product> (?=[*/] ))"
)
_BREAKS = ("body", "comma", "logic", "assignment", "sum", "product")


def wrap(source: str) -> str:
    """Comments, strings and preprocessor lines stay whole."""
    return "\n".join(part for line in source.split("\n") for part in _parts(line))


def _parts(line: str) -> Iterator[str]:
    text = line.lstrip()
    if len(line) <= WIDTH or text.startswith(("#", "* ")):
        yield line if text else ""
        return
    costs = dict(_breaks(text))
    places, start, indent = list(costs), 0, len(line) - len(text)
    hanging = indent + _INDENT
    while indent + len(text) - start > WIDTH and (first := bisect(places, start)) < len(places):
        end = start + WIDTH - indent
        fitting = places[first : max(bisect(places, end), first + 1)]
        # A short line is worth it only if the next one finishes the statement.
        good = [k for k in fitting if 2 * k > start + end or hanging + len(text) - k <= WIDTH]
        place = min(reversed(good or fitting), key=costs.__getitem__)
        yield " " * indent + text[start:place]
        start, indent = place + 1, hanging
    yield " " * indent + text[start:]


def _breaks(text: str) -> Iterator[tuple[int, tuple[int, int]]]:
    """Each place for a break, with its depth in brackets and its rank."""
    depth = 0
    for token in _TOKEN.finditer(text):
        depth += (token.lastgroup == "open") - (token.lastgroup == "close")
        if token.lastgroup in _BREAKS:
            yield token.start(), (depth, _BREAKS.index(token.lastgroup))
