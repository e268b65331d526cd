"""A file of any usual kind, as text with plain line ends."""

import codecs
import csv
import datetime
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from pyro_dahmc.errors import InputError, require

MAX_BYTES = 500 * 2**20
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = {chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
_PLAIN |= {"\ufeff": "", "\u200b": "", "\xa0": " ", "\u3000": " "}
_LOOKALIKES = re.compile(f"[{''.join(_PLAIN)}]")


def read_bytes(path: Path, setting: str) -> bytes:
    require(path.exists(), f"There is no file {path}. Check {setting}.")
    require(path.is_file(), f"{path} is not a file. Check {setting}.")
    size = path.stat().st_size
    require(size <= MAX_BYTES, f"{path} has {size >> 20} MB, past the limit of {MAX_BYTES >> 20} MB. Split or thin it.")
    require(size, f"{path} is empty.")
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """Digits are the same in every legacy code page, so a wrong guess among those can only garble names."""
    if encoding is None:
        marked = [name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)]
        even, odd = content[0:2000:2], content[1:2000:2]
        wide = [name for half, name in ((odd, "utf-16-le"), (even, "utf-16-be")) if half.count(0) > len(half) / 2]
        candidates = marked[:1] or wide[:1] or ["utf-8", "cp1252", "latin-1"]
    else:
        candidates = [encoding]
    for candidate in candidates:
        try:
            text = content.decode(candidate)
            break
        except LookupError:
            raise InputError(f"data.encoding is '{candidate}', which is no encoding. Try utf-8 or cp1252.") from None
        except UnicodeError:
            continue
    else:
        raise InputError(f"{path} is not valid {candidate}. Set data.encoding, or save it again as UTF-8.")
    controls = len(re.findall("[\x01-\x08\x0e-\x19]", text[:10_000]))
    require(controls <= len(text[:10_000]) / 100, f"{path} is not a text, xlsx, MATLAB or TDMS file. Export it as CSV.")
    text = text.rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:  # a logger that loses power leaves a run of them
        text = re.sub("\0{2,}", "\n", text).replace("\0", "")
    return _without_lookalikes(text)


def _without_lookalikes(text: str) -> str:
    return text if text.isascii() else _LOOKALIKES.sub(lambda found: _PLAIN[found[0]], text)


def is_workbook(content: bytes, path: Path) -> bool:
    require(
        not content.startswith(b"\xd0\xcf\x11\xe0"), f"{path} is an old or encrypted workbook. Save it as xlsx or CSV."
    )
    return content.startswith(b"PK\x03\x04")


def workbook_sheets(content: bytes, path: Path) -> dict[str, str]:
    """Each sheet as tab-separated text, so that one set of rules reads every kind of file."""
    import openpyxl

    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
        require(unpacked <= MAX_BYTES, f"{path} unpacks to over the limit of {MAX_BYTES >> 20} MB. Export it as CSV.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which are not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            return {sheet.title: _sheet_text(sheet) for sheet in book.worksheets}
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(f"{path} is damaged, or is not an xlsx workbook ({error}). Export it as CSV.") from None


def _sheet_text(sheet: Any) -> str:
    sheet.reset_dimensions()  # some writers state a wrong size
    text = io.StringIO()
    rows = ([_cell_text(cell) for cell in row] for row in sheet.iter_rows(values_only=True))
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()


def _cell_text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
    return "" if cell is None else " ".join(_without_lookalikes(str(cell)).split())
