"""From columns to a table of sensors: which they are, where they sit, and which cells are readings."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_dahmc.biot.measurements import Measurements
from pyro_dahmc.biot.settings import DataSettings
from pyro_dahmc.errors import require
from pyro_dahmc.infer.arrays import Array
from pyro_dahmc.io.cells import Kind
from pyro_dahmc.io.columns import Column, file_columns, frame_columns, listing, pick
from pyro_dahmc.io.long_form import find_long_form, widen
from pyro_dahmc.io.times import NoTime, find_times, in_order, is_counter, looks_like_time

_NOT_A_SENSOR = re.compile(r"alarm|status|flag|comment|marker|event", re.IGNORECASE)
_NUMBER = r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)"
_POSITION_IN_NAME = re.compile(
    rf"^'?{_NUMBER}(?:\s*[(\[][°º]?[CK][)\]])?$|(?:(?<![a-z])[xr]\s*=|@)\s*{_NUMBER}(?![\d.,]*\s*[mc]?m\b)"
    rf"|(?<![\d.,]){_NUMBER}\s*([mc]?m)(?![a-z])",
    re.IGNORECASE,
)
_METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0}
# What loggers write for an open circuit. Each counts only if it is far from the sensor's other readings.
_OPEN_CIRCUIT = [
    sign * level
    for sign in (-1, 1)
    for level in (999, 999.9, 999.99, 6999, 7999, 8888, 9999, 9999.9, 99999, 999999, 32767, 32768, 3276.7, 3276.8)
]


@dataclass(frozen=True)
class Table:
    """What was read: ``values`` is ``(time, sensor)``, and ``notes`` say what was assumed or left out."""

    times: Array
    names: list[str]
    positions: Array | None
    values: Array
    ambient: Array
    notes: list[str]

    @classmethod
    def of(cls, measurements: Measurements, notes: list[str]) -> "Table":
        names = [f"{position:.10g}" for position in measurements.positions]
        return cls(measurements.times, names, measurements.positions, measurements.values, measurements.ambient, notes)

    def measurements(self, settings: DataSettings) -> tuple[Measurements, list[str]]:
        """The window to analyse, from its first row that can be an initial condition."""
        require(
            self.positions is not None,
            f"The header gives no positions for the sensors {self.names}. Set data.positions, with one for each, "
            "and data.columns if some are not on the body.",
        )
        assert self.positions is not None
        window = (self.times >= (settings.start or 0)) & (self.times <= (settings.stop or np.inf))
        seen = np.isfinite(self.values).sum(1)
        usable = np.flatnonzero(window & (seen > len(self.names) / 2))
        require(
            len(usable) >= 3,
            "Fewer than 3 rows have readings from most sensors. Check data.columns, data.start and data.stop.",
        )
        rows, notes = slice(usable[0], usable[-1] + 1), list(self.notes)
        if trimmed := window.sum() - (rows.stop - rows.start):
            notes.append(f"{trimmed} rows at the start or end have too few readings, and were not analysed.")
        if self.times[rows.start] > 0:
            notes.append(f"The result's t = 0 is {self.times[rows.start]:g} s after the table's first row.")
        require(np.isfinite(self.ambient[rows]).any(), "data.ambient_column holds no readings.")
        times = self.times[rows] - self.times[rows.start]
        return Measurements(times, self.positions, self.values[rows], self.ambient[rows]), notes


def read_table(source: Any, settings: DataSettings, require_time: bool = True) -> Table:
    """Read a path, a DataFrame or an array. Without ``require_time``, rows with no time are simply numbered."""
    notes: list[str] = []
    is_path = isinstance(source, str | os.PathLike)
    columns = file_columns(Path(source).expanduser(), settings, notes) if is_path else frame_columns(source)
    require(any(column.kind is Kind.NUMBER for column in columns), "The table has no column of numbers.")
    try:
        seconds, used = find_times(columns, settings, notes)
    except NoTime as error:
        if require_time:
            raise
        notes.append(f"{error} Until then, 'time' counts rows.")
        seconds, used = find_times(columns, replace(settings, interval=1.0), notes)
    _note_timeless(seconds, columns, notes)
    ambient = None if settings.ambient_column is None else pick(columns, settings.ambient_column, "data.ambient_column")
    taken = {column.index for column in (*used, ambient) if column is not None}
    others = [
        column
        for column in columns
        if column.index not in taken and not looks_like_time(column) and not (column.index == 0 and is_counter(column))
    ]
    if long_form := find_long_form(columns, others, seconds, settings):
        seconds, columns, ambient = widen(seconds, *long_form, ambient, notes)
        others, taken = columns, set()
    sensors = _choose_sensors(columns, others, taken, settings, notes)
    seconds = in_order(seconds.dropna(), notes)
    require(len(seconds), "No row has a time that can be read. Check data.time_column.")
    positions = _positions(sensors, settings)
    if positions is not None:
        sensors, positions = [sensors[index] for index in np.argsort(positions)], np.sort(positions)
    values = np.column_stack([_readings(sensor, seconds.index, settings, notes) for sensor in sensors])
    times = np.round(seconds.to_numpy() - seconds.iloc[0], 9)
    _note_sampling(times, notes)
    fluid = (
        np.full(len(times), settings.ambient) if ambient is None else _readings(ambient, seconds.index, settings, notes)
    )
    return Table(
        times, [sensor.name or f"column {sensor.index}" for sensor in sensors], positions, values, fluid, notes
    )


def _note_timeless(seconds: pd.Series, columns: list[Column], notes: list[str]) -> None:
    filled = pd.Series(False, seconds.index)
    for column in columns:
        filled |= column.values.notna()
        filled[column.words.index] = True
    timeless = filled & seconds.isna()
    require(
        timeless.sum() <= max(0.5 * filled.sum(), 10),
        f"Most rows have no time that can be read, the first on line {timeless.idxmax()}. Check data.time_column.",
    )
    if timeless.any():
        notes.append(f"{timeless.sum()} lines without a time were left out, the first on line {timeless.idxmax()}.")


def _note_sampling(times: Array, notes: list[str]) -> None:
    steps = np.diff(times)
    if repeated := int((steps == 0).sum()):
        notes.append(f"{repeated} rows repeat the time of the row before; all were kept.")
    if steps.any() and steps.max() > 10 * np.median(steps[steps > 0]):
        notes.append(f"The longest gap is {steps.max():g} s, from t = {times[steps.argmax()]:g} s.")


def _choose_sensors(
    columns: list[Column], others: list[Column], taken: set[int], settings: DataSettings, notes: list[str]
) -> list[Column]:
    if settings.columns is not None:
        sensors = [pick(columns, key, "data.columns") for key in settings.columns]
        indices = [sensor.index for sensor in sensors]
        require(sensors and len(set(indices)) == len(indices), "data.columns must name each sensor once.")
        require(not taken & set(indices), "data.columns includes the column of the time or of the ambient.")
        return sensors
    numeric = [column for column in others if column.kind is Kind.NUMBER and not _NOT_A_SENSOR.search(column.name)]
    placed = [column for column in others if _position_in(column.name) is not None]
    varying = [column for column in numeric if column.values.nunique() > 1]
    choices = [placed if len(placed) > len(numeric) / 2 else numeric, numeric, varying]
    sensors = (
        next((choice for choice in choices if len(choice) == len(settings.positions or ())), choices[0]) or choices[0]
    )
    require(sensors, f"None of the columns {listing(columns)} holds readings. Name them with data.columns.")
    chosen = {sensor.index for sensor in sensors}
    unused = [
        c
        for c in columns
        if c.index not in chosen | taken and (c.name or c.kind is not Kind.EMPTY) and c.kind is not Kind.STAMP
    ]
    if unused:
        notes.append(f"The columns {listing(unused)} were not taken as sensors (data.columns).")
    return sensors


def _position_in(name: str) -> float | None:
    """A bare number, ``x=0.3``, or a length with its unit, which becomes metres. ``TC 3`` is no position."""
    found = _POSITION_IN_NAME.search(name)
    if found is None:
        return None
    number = float((found[1] or found[2] or found[3]).replace(",", "."))
    return float(f"{number * _METRES[(found[4] or 'm').lower()]:.12g}")


def _positions(sensors: list[Column], settings: DataSettings) -> Array | None:
    if settings.positions is not None:
        require(
            len(settings.positions) == len(sensors),
            f"data.positions has {len(settings.positions)} entries for the {len(sensors)} columns {listing(sensors)}. "
            "Give one for each, or choose the sensors with data.columns.",
        )
    found = settings.positions or [_position_in(sensor.name) for sensor in sensors]
    if None in found:
        return None
    repeats = len(set(found)) < len(found)
    require(
        not (repeats and settings.positions),
        "data.positions gives two sensors one position. Leave one out of data.columns.",
    )
    return None if repeats else np.array(found, float)


def _readings(column: Column, lines: pd.Index, settings: DataSettings, notes: list[str]) -> Array:
    require(column.kind in (Kind.NUMBER, Kind.EMPTY), f"Column {column} holds no numbers. Check data.columns.")
    values = column.values.reindex(lines).to_numpy(copy=True)
    empty = np.isnan(values)
    coded = np.isin(values, _OPEN_CIRCUIT)
    ordinary = values[~coded & (np.abs(values) < 1e30)]
    low, high = (ordinary.min() - 50, ordinary.max() + 50) if ordinary.size else (0, 0)
    faulty = (np.abs(values) >= 1e30) | (coded & ((values < low) | (values > high))) | np.isin(values, settings.missing)
    details = []
    if faulty.any():
        details.append(f"{faulty.sum()} open-circuit values such as {values[faulty][0]:g}")
    words = column.words[column.words.index.isin(lines)]
    if len(words):
        details.append(f"{len(words)} cells of text such as '{words.iloc[0][:30]}' on line {words.index[0]}")
    if empty.sum() > len(words):
        details.append(f"{empty.sum() - len(words)} empty or NaN cells")
    if details:
        notes.append(f"Column {column} has {' and '.join(details)}; they count as missing.")
    values[faulty] = np.nan
    return values
