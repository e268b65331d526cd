"""What one cell holds, and turning a column of cells into numbers."""

import re
from collections.abc import Iterable
from enum import Enum

import pandas as pd

from pyro_dahmc.errors import InputError

_MINUS = "\u2212\u2013"
_UNIT = r"(?:\s*(?:[°º]\s?[CF]?|deg\s?[CF]|[CKF]|℃|℉|s(?:ecs?)?))?"
_DIGITS = r"\d{1,3}(?:[ '\u2019\u202f\u2009,.]\d{3})+(?:[.,]\d*)?|\d+[.,]?\d*|[.,]\d+"
NUMBER = re.compile(rf"'?(?:[-+{_MINUS}] {{0,4}})?(?:{_DIGITS})(?:[eEdD][-+{_MINUS}]?\d+)?{_UNIT}")
_MONTH = r"[^\W\d_]{3,9}\.?"
DATE = (
    r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/.]\d{1,2}[-/.](?:\d{4}|\d{2})"
    rf"|\d{{1,2}}\.?[- /]{_MONTH}[- /]\d{{2,4}}|{_MONTH} \d{{1,2}},? \d{{4}}|\d{{8}}(?=[T _])"
)
STAMP = re.compile(
    rf"(?:(?:{_MONTH},? )??(?P<date>{DATE})(?:T|_|,?\s+)?)?"
    r"(?:(?P<first>\d+):(?P<second>\d\d?)(?::(?P<third>\d\d?))?(?:[.,:](?P<fraction>\d+))?"
    r"\s*(?P<half>[AaPp]\.?[Mm]\.?)?\s*(?:Z|UTC|GMT)?(?P<zone>[-+]\d\d(?::?\d\d)?)?)?"
)
NO_READING = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|#n/a|null|none|-+|\?+", re.IGNORECASE)
_GROUPED = {
    mark: rf"[-+]?[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+(?:{re.escape(other)}\d*)?" for mark, other in (",.", ".,")
}


class Kind(Enum):
    EMPTY = 0
    NUMBER = 1
    STAMP = 2
    TEXT = 3


def kind_of(cell: str) -> Kind:
    if not cell or NO_READING.fullmatch(cell):
        return Kind.EMPTY
    if NUMBER.fullmatch(cell):
        return Kind.NUMBER
    return Kind.STAMP if STAMP.fullmatch(cell) else Kind.TEXT


def decimal_mark(cells: Iterable[str]) -> str:
    """A mark that could be grouping thousands counts only if no other mark is in use."""
    sure, possible = {".": 0, ",": 0}, {".": "", ",": ""}
    for cell in cells:
        last = max(cell.rfind("."), cell.rfind(","))
        if last >= 0 and kind_of(cell) is Kind.NUMBER:
            mark = cell[last]
            if re.fullmatch(_GROUPED[mark], cell):
                possible[mark] = cell
            else:
                sure[mark] += 1
    if any(sure.values()):
        return max(sure, key=sure.__getitem__)
    if all(possible.values()):
        raise InputError(
            f"The table has both '{possible['.']}' and '{possible[',']}', so its decimal mark is unclear. "
            "Set data.decimal=point or data.decimal=comma."
        )
    return "," if possible[","] else "."


def to_numbers(column: pd.Series, decimal: str) -> tuple[pd.Series, pd.Series]:
    """The column's numbers, with NaN for the rest; and its cells that hold other text."""
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float), column[:0].astype(str)
    numbers = pd.to_numeric(column, errors="coerce").astype(float)
    suspect = column.astype(str).str.contains(".", regex=False) if decimal == "," else False
    cells = column[column.notna() & (numbers.isna() | suspect)].astype(str).str.strip()
    numeric = cells.str.fullmatch(NUMBER)
    cleaned = cells[numeric].str.replace(f"{_UNIT}$|[ '\u2019\u202f\u2009]", "", regex=True)
    cleaned = cleaned.str.replace(f"[{_MINUS}]", "-", regex=True).str.replace("[dD]", "e", regex=True)
    grouping = "," if decimal == "." else "."
    cleaned = cleaned.mask(cleaned.str.fullmatch(_GROUPED[grouping]), cleaned.str.replace(grouping, "", regex=False))
    numbers[cleaned.index] = pd.to_numeric(cleaned.str.replace(",", "."), errors="coerce")
    unread = cells[numbers[cells.index].isna()]
    return numbers, unread[(unread != "") & ~unread.str.fullmatch(NO_READING)]
