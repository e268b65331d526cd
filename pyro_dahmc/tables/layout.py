"""Finding the table in a text: its separator, first row and header. The rules know no vendor."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from pyro_dahmc.errors import require
from pyro_dahmc.tables.cells import Kind, kind_of

SPACES = " "
_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_VALUES = (Kind.NUMBER, Kind.STAMP)
_UNIT_CELL = re.compile(
    r"[(\[]?\s*([°º]\s?[CF]|deg(?:\.|rees?)?\s?[CF]|[CFK]|℃|℉|celsius|fahrenheit|kelvin"
    r"|m?s|secs?|seconds|min|h|m?V|mA|W|[mc]?m|-|%)\s*[)\]]?",
    re.I,
)
TIME_NAME = re.compile(
    r"time|zeit|temps\b|tiempo|tempo\b|tijd|elapsed|epoch|unix|stamp|\bdat(e|um)\b|x_value|时间|時間|время"
    r"|^(t|s|ms|secs?|seconds?|minutes?|hours?)($|\s*[(\[/]\s*(m?s|sec|min|h)|_(m?s|sec|min|h)$)",
    re.IGNORECASE,
)
_POSITION_NAME = re.compile(r"(x|r|z|pos|position|radius|distance) ?[(\[/] ?[mc]?m\b", re.IGNORECASE)


@dataclass(frozen=True)
class TableLayout:
    separator: str
    start: int  # the index of the first line of data
    kinds: list[Kind]  # what each column mostly holds
    names: list[str]  # empty where a column has none
    units: list[str]


def split(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        line = line.replace("\t", " ").strip()
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def find_separator(lines: list[str]) -> str:
    """The separator that turns most of the text into values."""
    sample = [line for line in lines if line.strip()][-100:]

    def coverage(separator: str) -> int:
        rows = ([cell for cell in split(line, separator) if kind_of(cell) in _VALUES] for line in sample)
        return sum(len("".join(values)) for values in rows if len(values) > 1)

    scores = {separator: coverage(separator) for separator in _SEPARATORS}
    return next(separator for separator, score in scores.items() if score >= 0.85 * max(scores.values()))


class _Rows:
    """The first lines of a file, cut into cells and compared with the columns that its later lines have."""

    def __init__(self, lines: list[str], separator: str) -> None:
        self.cells = [split(line, separator) for line in lines]
        self.kinds = [[kind_of(cell) for cell in row] for row in self.cells]
        filled = [row for row in self.kinds if sum(kind in _VALUES for kind in row) > 1]
        require(filled, "It holds no table of numbers. Check data.separator, data.encoding and data.skip_rows.")
        late = filled[len(filled) // 3 :]
        width = Counter(map(len, late)).most_common(1)[0][0] if separator == SPACES else max(map(len, late))
        self.columns = [_usual([row[column] for row in late if column < len(row)]) for column in range(width)]
        self.valued = [
            column
            for column, kind in enumerate(self.columns)
            if kind in _VALUES and sum(row[column : column + 1] == [kind] for row in late) > len(late) / 3
        ]
        require(self.valued, "It holds no table of numbers. Check data.separator and data.skip_rows.")

    def _at_values(self, row: int) -> list[Kind]:
        kinds = self.kinds[row]
        return [kinds[column] if column < len(kinds) else Kind.EMPTY for column in self.valued]

    def has_key(self, row: int) -> bool:
        """Whether the first column of values, usually the time, holds what it should."""
        return self._at_values(row)[0] is self.columns[self.valued[0]]

    def is_data(self, row: int) -> bool:
        kinds = self._at_values(row)
        matching = sum(kind is self.columns[column] for kind, column in zip(kinds, self.valued, strict=True))
        sparse = Kind.TEXT not in kinds and len(self.kinds[row]) > self.valued[-1]
        return self.has_key(row) and (sparse or matching > max(len(kinds) / 2, 1))

    def is_header(self, row: int) -> bool:
        cells = [cell for column in self.valued for cell in self.cells[row][column : column + 1] if cell]
        wide = len(cells) >= max(len(self.valued) - 1, 2) or len(cells) > max(len(self.valued) / 2, 2)
        return wide and not self.has_key(row) and not self.lost_its_time(row)

    def lost_its_time(self, row: int) -> bool:
        """Readings without a time look like a header of positions, but for their likeness to the next row."""
        key = "".join(self.cells[row][self.valued[0] :][:1])
        if row + 1 == len(self.cells) or (kind_of(key) is Kind.TEXT and not re.search(r"\d|^#[A-Z]", key)):
            return False
        try:
            here, below = np.array(
                [[self.cells[line][column].replace(",", ".") for column in self.valued[1:]] for line in (row, row + 1)],
                dtype=float,
            )
        except (ValueError, IndexError):
            return False
        return bool(np.abs(here - below).sum() < 0.1 * np.abs(below).sum())

    def continues(self, earlier: list[int], later: list[int]) -> bool:
        """Whether a block of rows runs on into the next, and so is no other table."""
        column = self.valued[0]
        if self.columns[column] is Kind.STAMP:
            return True
        try:
            last, *keys = (float(self.cells[row][column].replace(",", ".")) for row in (earlier[-1], *later[:20]))
        except ValueError:
            return True
        return len(keys) < 2 or abs(keys[0] - last) <= 20 * abs(keys[-1] - keys[0]) / (len(keys) - 1) * (
            keys[0] >= last
        )


def _usual(kinds: list[Kind]) -> Kind:
    """A column of readings stays one, however often the logger wrote a word in it."""
    counts = Counter(kinds)
    value = max(_VALUES, key=counts.__getitem__)
    return value if counts[value] > counts[Kind.TEXT] / 10 else Kind.TEXT if counts[Kind.TEXT] else Kind.EMPTY


def find_layout(lines: list[str], separator: str, numbered_header: bool) -> TableLayout:
    rows = _Rows(lines, separator)
    used = [row for row, cells in enumerate(rows.cells) if any(cells)]
    blocks = [list(block) for is_data, block in groupby(used, rows.is_data) if is_data]
    require(blocks, "It holds no table of numbers. Check data.separator and data.skip_rows.")
    first = int(np.argmax([len(block) for block in blocks]))
    while first > 0:
        earlier, later = blocks[first - 1 : first + 1]
        headers = [rows.cells[row] for row in range(earlier[-1], later[0]) if rows.is_header(row)]
        repeated = any(header in rows.cells[: earlier[0]] for header in headers)
        if headers and not repeated and not (len(earlier) > 1 and rows.continues(earlier, later)):
            break
        first -= 1
    start, width = blocks[first][0], len(rows.columns)
    while start and rows.lost_its_time(start - 1):
        start -= 1
    above = [row for row in used if row < start]
    if numbered_header and not above and rows.cells[start] == [str(column) for column in range(width)]:
        return TableLayout(separator, start + 1, rows.columns, [""] * width, [""] * width)  # columns named by number
    above = [row for row in above if set(lines[row]) - set("-=_ \t|+,;")]  # without rulers
    headers = []
    for row in reversed(above[-5:]):
        if rows.is_header(row):
            headers.append(_spaced_names(lines[row], width) if separator == SPACES else rows.cells[row])
        elif headers:
            break
    padded = [[*header, *[""] * width][:width] for header in headers]
    return TableLayout(separator, start, rows.columns, *_names_and_units(padded, rows.valued, width))


def _spaced_names(line: str, width: int) -> list[str]:
    """Names may hold spaces themselves. If they cannot be told apart, none is better than wrong ones."""
    bare = line.strip().lstrip("#%").strip()
    attempts = split(bare, SPACES), re.split(r"\s{2,}|\t", bare), re.split(r"\s+(?![\s(\[])", bare), line.split()
    return next((names for names in attempts if len(names) == width), [])


def _names_and_units(headers: list[list[str]], valued: list[int], width: int) -> tuple[list[str], list[str]]:
    """``headers`` run upwards from the data. Names are the row that tells the columns apart best."""
    blank = [""] * width

    def is_units(header: list[str]) -> bool:
        cells = [header[column] for column in valued if header[column]]
        return sum(bool(_UNIT_CELL.fullmatch(cell)) for cell in cells) > len(cells) / 2 and len(set(cells)) <= max(
            len(cells) - 1, 2
        )

    def merit(header: list[str]) -> tuple[bool, int]:
        cells = {header[column] for column in valued} - {""}
        return any(TIME_NAME.search(cell) or _POSITION_NAME.match(cell) for cell in cells), len(cells)

    names = max((header for header in headers if not is_units(header)), key=merit, default=blank)
    return [re.sub(r"^[#%]+\s*(?=[^\s#%])", "", name) for name in names], next(filter(is_units, headers), blank)
