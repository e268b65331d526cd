"""A file or a DataFrame as typed columns, before any of them has a meaning."""

import csv
import io
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_dahmc.errors import InputError, require
from pyro_dahmc.tables.binary_files import binary_frame
from pyro_dahmc.tables.cells import Kind, decimal_mark, kind_of, to_numbers
from pyro_dahmc.tables.layout import SPACES, TableLayout, find_layout, find_separator, split
from pyro_dahmc.tables.named_values import as_table
from pyro_dahmc.tables.options import FileOptions
from pyro_dahmc.tables.text import decode, is_workbook, read_bytes, workbook_sheets
from pyro_dahmc.tables.units import spelled_unit, temperature_units

MAX_COLUMNS = 1000
_HEAD_LINES = 1000
_LENGTH_IN_CELL = re.compile(r"(?<=\d) ?(mm|cm|m|in)\b")
_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": SPACES}


@dataclass(eq=False)
class Column:
    index: int
    name: str
    kind: Kind
    values: pd.Series  # indexed by line number
    unit: str = ""
    words: pd.Series = field(default_factory=lambda: pd.Series([], dtype=str))  # text among its numbers
    files_unit: str | None = None  # of temperature, as the preamble states it

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit.strip('()[] ')})" if self.unit else self.name

    def __str__(self) -> str:
        return f"{self.index} ('{self.name}')" if self.name else str(self.index)


def pick(columns: list[Column], key: Any, setting: str) -> Column:
    """The column with a 0-based index or a name."""
    if isinstance(key, int) and 0 <= key < len(columns):
        return columns[key]
    wanted = str(key).strip()
    found = [column for column in columns if column.name == wanted]
    found = found or [column for column in columns if column.name.casefold() == wanted.casefold()]
    require(found, f"{setting} names '{key}', but the columns are: {listing(columns)}.")
    require(len(found) == 1, f"{setting} names '{key}', as do the columns {listing(found)}. Give an index.")
    return found[0]


def listing(columns: list[Column]) -> str:
    return ", ".join(map(str, columns[:40])) + (", ..." if len(columns) > 40 else "")


def file_columns(path: Path, settings: FileOptions, notes: list[str], single_column: bool = False) -> list[Column]:
    content = read_bytes(path, "data.path")
    separator = _NAMED_SEPARATORS.get(settings.separator or "", settings.separator)
    require(separator is None or len(separator) == 1, "data.separator must be one character, or tab, comma or space.")
    if (frame := binary_frame(content, path, settings.sheet, notes)) is not None:
        return frame_columns(frame)
    if is_workbook(content, path):
        text, separator = _choose_sheet(workbook_sheets(content, path), settings.sheet, notes), "\t"
    else:
        text = decode(content, path, settings.encoding)
    del content
    lines = text.split("\n")
    del text
    lines[: settings.skip_rows] = [""] * min(settings.skip_rows, len(lines))
    if single_column and (column := _single_column(lines, settings)):
        return [column]
    if separator is None and (table := as_table(lines)):
        lines, separator = table, "\t"
        notes.append("The lines were read as pairs of a name and a value.")
    try:
        return _parse(lines, separator, settings, notes)
    except InputError as error:
        with suppress(InputError):
            return (_parse_beside_text if single_column else _parse_with_lengths)(lines, separator, settings, notes)
        raise InputError(f"Cannot read {path}. {error}") from None


def _single_column(lines: list[str], settings: FileOptions) -> Column | None:
    """A number on each line, under any header. A comma parts two columns, unless ``decimal`` says otherwise."""
    cells = pd.Series([line.strip().strip(',;"') for line in lines], np.arange(1, len(lines) + 1), dtype=object)
    cells = cells[cells != ""]
    head = cells[:_HEAD_LINES]
    named_alone = len(head) and kind_of(head.iloc[0]) is Kind.TEXT and "," not in head.iloc[0]
    comma = settings.decimal == "comma" or (named_alone and "." not in "".join(head[1:]) and head.index[0] == 1)
    kinds = [Kind.TEXT if re.search(r"\s" if comma else r"[\s,]", cell) else kind_of(cell) for cell in head]
    if Kind.NUMBER not in kinds:
        return None
    first = kinds.index(Kind.NUMBER)
    while first and kinds[first - 1] is Kind.EMPTY and head.iloc[first - 1].strip("-"):
        first -= 1
    if kinds[first:].count(Kind.TEXT) > len(kinds[first:]) / 3:
        return None
    values, words = to_numbers(cells[first:], decimal_mark(head[first:]))
    return Column(0, head.iloc[first - 1].lstrip("#% ") if first else "", Kind.NUMBER, values, words=words)


def _parse_beside_text(
    lines: list[str], separator: str | None, settings: FileOptions, notes: list[str]
) -> list[Column]:
    """One column of numbers beside labels. A table is found by two, so the rows are numbered first."""
    last = next((line for line in reversed(lines) if line.strip()), "")
    mark = separator or next((mark for mark in "\t;|," if mark in last), SPACES)
    first = next((row for row, line in enumerate(lines) if Kind.NUMBER in map(kind_of, split(line, mark))), len(lines))
    numbered = [line.strip() and f"{row if row >= first else 'row'}{mark}{line}" for row, line in enumerate(lines)]
    return [replace(column, index=column.index - 1) for column in _parse(numbered, mark, settings, notes)[1:]]


def _parse_with_lengths(
    lines: list[str], separator: str | None, settings: FileOptions, notes: list[str]
) -> list[Column]:
    """Rows such as ``4 cm, 68.8``. They come second, since in a header such a cell is a name."""
    rows = [line for line in lines[:_HEAD_LINES] if _LENGTH_IN_CELL.search(line)]
    units = {unit for line in rows for unit in _LENGTH_IN_CELL.findall(line)}
    require(len(rows) > 1 and len(units) == 1 and len(lines) <= _HEAD_LINES, "No column holds lengths in one unit.")
    bare = [_LENGTH_IN_CELL.sub("", line) for line in lines]
    separator = separator or find_separator(bare)
    columns = _parse(bare, separator, settings, notes)
    for column, cell in zip(columns, split(_LENGTH_IN_CELL.sub("?", rows[-1]), separator), strict=False):
        column.unit = min(units) if "?" in cell else column.unit
    return columns


def _choose_sheet(sheets: dict[str, str], key: Any, notes: list[str]) -> str:
    names = list(sheets)
    if key is not None:
        name = names[key] if isinstance(key, int) and 0 <= key < len(names) else str(key)
        require(name in sheets, f"data.sheet names '{key}', but the sheets are {names}.")
        return sheets[name]
    tables = [name for name in names if len(re.findall(r"\d\t+[-\d].*\n", sheets[name][:100_000])) >= 3]
    require(len(tables) <= 1, f"The sheets {tables} all hold tables. Choose one with data.sheet.")
    if tables and len(names) > 1:
        notes.append(f"Only the sheet '{tables[0]}' holds a table, and was read.")
    return sheets[(tables or names)[0]]


def _parse(lines: list[str], separator: str | None, settings: FileOptions, notes: list[str]) -> list[Column]:
    head = [line[:100_000] for line in lines[: settings.skip_rows + _HEAD_LINES]]
    layout = find_layout(head, separator or find_separator(head), settings.numbered_header)
    width = len(layout.kinds)
    require(width <= MAX_COLUMNS, f"It has {width} columns, past the limit of {MAX_COLUMNS}. Each sensor needs one.")
    body = lines[layout.start :]
    sample = (cell for line in body[:: max(len(body) // 500, 1)] for cell in split(line, layout.separator))
    decimal = {"point": ".", "comma": ","}.get(settings.decimal or "") or decimal_mark(sample)
    if layout.start > 1:
        notes.append(f"The table starts on line {layout.start + 1}.")
    _blank_misshapen(body, layout, notes)
    chunks = pd.read_csv(
        io.BytesIO("\n".join([layout.separator.join(["0"] * width), *body]).encode()),
        sep=r"\s+" if layout.separator == SPACES else layout.separator,
        decimal="." if decimal == layout.separator else decimal,
        header=0, names=range(width), usecols=range(width), index_col=False,
        dtype={index: str for index, kind in enumerate(layout.kinds) if kind in (Kind.STAMP, Kind.TEXT)},
        skip_blank_lines=False, skipinitialspace=True, low_memory=False, chunksize=50_000,
    )  # fmt: skip
    parts: list[list[tuple[pd.Series, pd.Series]]] = [[] for _ in range(width)]
    try:
        for chunk in chunks:
            chunk.index += layout.start + 1
            for index, kind in enumerate(layout.kinds):
                parts[index].append(_typed(chunk[index], kind, decimal))
    except (pd.errors.ParserError, csv.Error) as error:
        raise InputError(f"Its rows cannot be split into cells ({error}). Check data.separator.") from None
    columns = []
    about_units = (
        line for line in head[: layout.start] if re.search("unit|einheit|scale|temperatures? in", line, re.IGNORECASE)
    )
    stated = next(
        filter(None, (spelled_unit(line) or temperature_units([line.strip(" \t,;")])[0] for line in about_units)), None
    )
    for index, kind in enumerate(layout.kinds):
        values, words = map(pd.concat, zip(*parts[index], strict=True))
        if kind is Kind.EMPTY and values.notna().any():  # a channel that starts late
            kind = Kind.NUMBER
        unit = layout.units[index] or _unit_in_cells(body, layout, index)
        columns.append(Column(index, layout.names[index], kind, values, unit, words, stated))
    return columns


def _unit_in_cells(body: list[str], layout: TableLayout, index: int) -> str:
    cells = (cell for line in body[:5] for cell in split(line, layout.separator)[index : index + 1])
    return next((found[1] for cell in cells if (found := re.search(r"\d\s*((?:[°º]\s?|deg\s?)?[CFK]|℃|℉)$", cell))), "")


def _typed(cells: pd.Series, kind: Kind, decimal: str) -> tuple[pd.Series, pd.Series]:
    return (cells.str.strip(), cells[:0]) if kind in (Kind.STAMP, Kind.TEXT) else to_numbers(cells, decimal)


def _blank_misshapen(body: list[str], layout: TableLayout, notes: list[str]) -> None:
    """Blank the lines whose cells cannot be assigned to columns: their values would land on the wrong sensor."""
    separator, width, blanked = layout.separator, len(layout.kinds), []
    ends_in_text = layout.kinds[-1] is Kind.TEXT
    last_value = max(index for index, kind in enumerate(layout.kinds) if kind in (Kind.NUMBER, Kind.STAMP))
    for number, line in enumerate(body):
        if '"' in line:
            if line.count('"') % 2:  # an unclosed quote would swallow the lines after it
                line = body[number] = line.replace('"', "")
            count = len(split(line, separator))
        else:
            count = len(line.split()) if separator == SPACES else line.count(separator) + 1
        if count == width or not line.strip():
            continue
        if count > width:
            misshapen = not ends_in_text and any(
                kind_of(cell) is Kind.NUMBER for cell in split(line, separator)[width:]
            )
        else:
            cut_off = number == len(body) - 1
            misshapen = count <= last_value and (separator == SPACES or cut_off)
        if misshapen:
            blanked.append(number + layout.start + 1)
            body[number] = ""
    if blanked:
        notes.append(
            f"{len(blanked)} lines with too few or too many cells were left out, the first on line {blanked[0]}."
        )


def frame_columns(table: Any) -> list[Column]:
    """The columns of a DataFrame, a dictionary of arrays or a 2-D array. A meaningful index becomes a column."""
    try:
        frame = pd.DataFrame(table)
    except (TypeError, ValueError) as error:
        raise InputError(f"The data must be a path, a DataFrame or a 2-D array ({error}).") from None
    numbered = isinstance(frame.columns, pd.RangeIndex)
    if frame.index.name is not None or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(names=frame.index.name or "time", allow_duplicates=True)
    frame = frame.set_axis(np.arange(1, len(frame) + 1))
    columns = []
    for index, name in enumerate(frame.columns):
        cells = frame.iloc[:, index]
        if pd.api.types.is_datetime64_any_dtype(cells) or pd.api.types.is_timedelta64_dtype(cells):
            columns.append(Column(index, str(name), Kind.STAMP, (cells - cells.min()).dt.total_seconds()))
            continue
        kinds = [kind_of(str(cell).strip()) for cell in cells.dropna()[:200]]
        kind = max((Kind.NUMBER, Kind.STAMP, Kind.TEXT), key=kinds.count)
        values, words = _typed(cells if kind is Kind.NUMBER else cells.astype(str), kind, ".")
        columns.append(Column(index, "" if numbered else str(name), kind, values, "", words))
    return columns
