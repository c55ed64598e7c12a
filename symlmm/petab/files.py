"""Text, YAML and tables as people and spreadsheets save them. Each fault names its place."""

import codecs
import csv
import io
import math
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from importlib.util import find_spec
from itertools import zip_longest
from pathlib import Path
from typing import NoReturn

from symlmm.errors import InputError, SymlmmError

MAX_BYTES, MAX_YAML_BYTES = 100 * 10**6, 10**5
IDENTIFIER = re.compile(r"[A-Za-z_][A-Za-z_0-9]*")
NUMBER = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf|infinity)", re.IGNORECASE)
_BLANKS = " \t\r\n\u00a0\u200b\u202f\ufeff"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_extra(what: str, *modules: str) -> None:
    if missing := [name for name in modules if find_spec(name) is None]:
        raise SymlmmError(
            f"{what} needs {' and '.join(missing)}: pip install 'symlmm[petab]', "
            "with Python 3.11 or later."
        )


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    """Only names can hold more than ASCII, so a guess at a code page changes no result."""
    try:
        if not path.is_file():
            raise InputError(f"{path} {'is no file' if path.exists() else 'does not exist'}.")
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{str(path)[:200]!r} cannot be read: {getattr(error, 'strerror', error)}."
        ) from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 1e6:g} MB.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252" if encoding == "utf-8" else encoding, "replace")
    if "\0" in text:
        raise InputError(f"{path} is no text. Save a spreadsheet as text with tabs.")
    return re.sub("\r+\n|\r", "\n", text).removesuffix("\x1a")


def read_yaml(path: Path) -> Mapping[str, object]:
    import yaml

    text = read_text(path, MAX_YAML_BYTES)
    try:
        for depth, event in _nesting(text):
            if depth > 20 or isinstance(event, yaml.AliasEvent):
                raise InputError(f"{path} has aliases or deep nesting, which PEtab never needs.")
        found = yaml.safe_load(text)
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{path} is no valid YAML: {' '.join(str(error).split())[:300]}") from None
    if not isinstance(found, dict):
        raise InputError(f"{path} is no PEtab problem, which is a YAML file that lists the others.")
    return found


def _nesting(text: str) -> Iterator[tuple[int, object]]:
    import yaml

    depth = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(
            event, yaml.CollectionEndEvent
        )
        yield depth, event


def beside(path: Path, name: object) -> Path:
    """A file that the YAML file at `path` names."""
    if not isinstance(name, str):
        raise InputError(f"{path} must name its files by text, not by a {type(name).__name__}.")
    if re.match(r"[A-Za-z][\w+.-]*://|\\\\|//", name := name.strip()):
        raise InputError(
            f"{path} names the address {name[:100]}, which is never fetched. "
            "Download that file, and give its path."
        )
    return path.parent / name


@dataclass(frozen=True)
class Row:
    """A column that is not there is empty."""

    path: Path
    line: int
    cells: Mapping[str, str]

    def __getitem__(self, column: str) -> str:
        return self.cells.get(column, "")

    def place(self, column: str) -> str:
        return f"{self.path}, line {self.line}, {column}"

    def fail(self, column: str, fault: str) -> NoReturn:
        raise InputError(f"{self.place(column)}: {fault}")

    def is_blank(self, column: str) -> bool:
        return self[column].lower() in ("", "nan")

    def number(
        self, column: str, default: float | None = None, may_be_infinite: bool = False
    ) -> float:
        if default is not None and self.is_blank(column):
            return default
        value = self.number_in(column, self[column])
        if math.isinf(value) and not may_be_infinite:
            self.fail(column, f"{self[column][:40]} is not finite.")
        return value

    def number_in(self, column: str, text: str) -> float:
        if not NUMBER.fullmatch(text):
            self.fail(
                column,
                f"{text[:40]!r} is no number.{comma_hint(text)}"
                if text
                else "a number is missing.",
            )
        return float(text)

    def identifier(self, column: str) -> str:
        if not IDENTIFIER.fullmatch(text := self[column]):
            fault = f"{text[:40]!r} is no identifier, which has only letters, digits and _."
            self.fail(column, fault if text else "it is empty.")
        return text

    def choice(self, column: str, options: Collection[str], default: str | None = None) -> str:
        if default is not None and self.is_blank(column):
            return default
        for option in options:
            if option.lower() == self[column].lower():
                return option
        self.fail(column, f"{self[column][:40]!r} is not among {', '.join(options)}.")


def comma_hint(text: str) -> str:
    has_comma = re.search(r"[0-9],[0-9]", text)
    return " Write numbers with a decimal point, and without commas." if has_comma else ""


def read_table(path: Path, required: Collection[str], optional: Collection[str] = ()) -> list[Row]:
    """Tabs, semicolons or commas part its columns. Known ones may differ in case and in spaces."""
    text = read_text(path)
    first = next((line for line in text.split("\n") if line.strip(_BLANKS + ";,")), "")
    delimiter = next((mark for mark in "\t;," if mark in first), "\t")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    header, rows = list[str](), []
    try:
        for record in reader:
            place = f"{path}, line {reader.line_num}"
            cells = [cell.strip(_BLANKS) for cell in record]
            if not any(cells):
                continue
            if not header:
                header = _header(cells, required, optional, place)
            elif any(cell and not name for name, cell in zip_longest(header, cells)):
                hint = f" A cell that holds {delimiter!r} needs quotes; tabs are safest."
                raise InputError(
                    f"{place} has a value that stands under no column's name."
                    + hint * (delimiter != "\t")
                )
            else:
                pairs = zip_longest(header, cells, fillvalue="")
                rows.append(
                    Row(path, reader.line_num, {name: cell for name, cell in pairs if name})
                )
    except csv.Error as error:
        raise InputError(
            f"{path}, line {reader.line_num}: {error}. Is a quote left open?"
        ) from None
    if not header:
        raise InputError(f"{path} is empty; it needs the columns {', '.join(required)}.")
    return rows


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).lower()


def _header(
    cells: list[str], required: Collection[str], optional: Collection[str], place: str
) -> list[str]:
    known = {_plain(name): name for name in (*required, *optional)}
    names = [known.get(_plain(cell), cell) for cell in cells]
    for name in set(optional) - set(names):  # a table may have further columns, but not by mistake
        if near := get_close_matches(name, set(names) - set(known.values()), 1, 0.9):
            raise InputError(
                f"{place} has the column {near[0]}. Is {name} meant? If not, rename it."
            )
    if missing := [name for name in required if name not in names]:
        raise InputError(f"{place} must name the columns, but lacks {', '.join(missing)}.")
    name, count = Counter(filter(None, names)).most_common(1)[0]
    if count > 1:
        raise InputError(f"{place} has the column {name[:40]} twice.")
    return names
