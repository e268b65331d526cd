"""Columns of plain numbers, with no time and no sensors: a program's output, or the data that it is fitted to."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pyro_dahmc.errors import require
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.tables.cells import Kind
from pyro_dahmc.tables.columns import file_columns, pick
from pyro_dahmc.tables.options import FileOptions

_SEPARATORS_AND_EXPONENTS = bytes.maketrans(b",;|Dd", b"   ee")


def read_numbers(path: Path, keys: Mapping[str, Any], options: FileOptions) -> Array:
    """``(row, column)``, NaN where a reading is missing. ``keys`` maps settings to the columns that they name."""
    return _read(path, keys, options)[0]


def _read(path: Path, keys: Mapping[str, Any], options: FileOptions) -> tuple[Array, int, list[int]]:
    """Also the number of lines before the table, and the columns' indices."""
    columns = file_columns(path, options, [], single_column=True)
    numeric = [column for column in columns if column.kind is Kind.NUMBER]
    chosen = [
        numeric[0] if key is None and len(numeric) == 1 else pick(columns, key, setting)
        for setting, key in keys.items()
    ]
    for column, setting in zip(chosen, keys, strict=True):
        require(column in numeric, f"{setting} names the column {column} of {path.name}, which holds no numbers.")
    rows = np.flatnonzero(np.any([column.values.notna() for column in numeric], axis=0))
    if len(numeric) == 1:  # a missing reading holds its place
        rows = np.arange(rows.max(initial=-1) + 1)
    values = np.array([column.values.to_numpy(float)[rows] for column in chosen]).T
    values[np.isin(values, options.missing) | ~np.isfinite(values)] = np.nan
    return values, int(numeric[0].values.index[0]) - 1, [column.index for column in chosen]


class RepeatedFile:
    """A file that is written again and again in one layout. Finding that takes far longer than reading by it."""

    def __init__(self, keys: Mapping[str, Any], options: FileOptions) -> None:
        self.keys, self.options = keys, options
        self._layout: tuple[int, list[int], int] | None = None

    def read(self, path: Path) -> Array:
        if self._layout:
            skipped, indices, width = self._layout
            if (table := _plain(path, skipped)) is not None and table.shape[1] == width:
                return table[:, indices]
        values, skipped, indices = _read(path, self.keys, self.options)
        table = _plain(path, skipped)
        if table is None or table.shape[1] <= max(indices) or len(table) != len(values):
            return values
        if not np.allclose(table[:, indices], values, 1e-12, 0):
            return values
        self._layout = skipped, indices, table.shape[1]
        return table[:, indices]


def _plain(path: Path, skipped: int) -> Array | None:
    """``None`` unless the table begins where it did, and holds nothing but numbers."""
    lines = path.read_bytes().translate(_SEPARATORS_AND_EXPONENTS).splitlines()
    return _numbers(lines[skipped:]) if _numbers(lines[:skipped][-1:]) is None else None


def _numbers(lines: list[bytes]) -> Array | None:
    with suppress(ValueError):
        table = np.array([cells for line in lines if (cells := line.split())], float)
        return table if table.ndim == 2 else None
    return None
