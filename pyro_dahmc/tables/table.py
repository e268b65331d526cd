"""A file or a DataFrame as a table of sensors over time."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_dahmc.errors import require
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.tables.cells import Kind
from pyro_dahmc.tables.columns import Column, file_columns, frame_columns, pick
from pyro_dahmc.tables.long_form import find_long_form, widen
from pyro_dahmc.tables.options import TableOptions
from pyro_dahmc.tables.sensors import choose_sensors, positions_of, readings_of
from pyro_dahmc.tables.time_column import NoTime, find_times, in_order, is_counter, looks_like_time


@dataclass(frozen=True)
class Table:
    """What was read: ``values`` is ``(time, sensor)``, and ``notes`` say what was assumed or left out."""

    times: Array
    names: list[str]
    positions: Array | None
    values: Array
    ambient: Array
    notes: list[str]


def read_table(source: Any, settings: TableOptions, require_time: bool = True) -> Table:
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
    sensors = choose_sensors(columns, others, taken, settings, notes)
    seconds = in_order(seconds.dropna(), notes)
    require(len(seconds), "No row has a time that can be read. Check data.time_column.")
    positions = positions_of(sensors, settings)
    if positions is not None:
        sensors, positions = [sensors[index] for index in np.argsort(positions)], np.sort(positions)
    values = readings_of(sensors, seconds.index, settings, notes)
    times = np.round(seconds.to_numpy() - seconds.iloc[0], 9)
    _note_sampling(times, notes)
    fluid = np.full(len(times), settings.ambient)
    if ambient is not None:
        fluid = readings_of([ambient], seconds.index, settings, notes)[:, 0]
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
