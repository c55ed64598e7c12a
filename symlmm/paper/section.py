"""What an experiment hands to the terminal and to the report."""

import json
from dataclasses import dataclass, field
from importlib import resources
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Columns: TypeAlias = dict[str, dict[str, list[float]]]  # by scheme, and then by column


@dataclass(frozen=True)
class TextTable:
    caption: str
    header: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            [self.caption, *("  ".join(map(str.rjust, line, widths)) for line in lines)]
        )


@dataclass(frozen=True)
class Section:
    title: str
    notes: list[str]
    tables: list[TextTable] = field(default_factory=list)
    figure: "Figure | None" = None
    values: Columns | None = None  # in the shape of the published table

    def __str__(self) -> str:
        return "\n\n".join([f"== {self.title} ==", "\n".join(self.notes), *map(str, self.tables)])


def published(table: str) -> Columns:
    """The figures printed in one of the paper's tables."""
    text = resources.files("symlmm.paper").joinpath("published.json").read_text()
    return json.loads(text)[table]
