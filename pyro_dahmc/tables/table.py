"""A file or a DataFrame as a table of sensors over time."""

import os
from dataclasses import dataclass, fields, replace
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
from pyro_dahmc.tables.sensors import choose_sensors, in_one_unit, positions_of, readings_of
from pyro_dahmc.tables.steady import Profile, steady_columns, steady_readings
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
    unit: str | None = None  # of the temperatures, if it is known
    power: Array | None = None
    steady: bool = False
    origin: float = 0.0  # the first row's time, on the file's own clock
    sd: Array | None = None  # of a steady profile's readings, where the table states it
    runs: "dict[str, Table] | None" = None  # if it has several steady profiles, of which this is the first


def read_table(source: Any, settings: TableOptions, require_time: bool = True, power_column: Any = None) -> Table:
    """Read a path, a list of paths, a DataFrame or an array. Without ``require_time``, rows may be numbered."""
    notes: list[str] = []
    if is_paths(source):
        columns = _side_by_side([Path(path).expanduser() for path in source], settings, notes)
        settings = replace(
            settings, time_column=0, interval=None, time_unit="s", position_column=None, value_column=None
        )
    elif isinstance(source, str | os.PathLike):
        columns = file_columns(Path(source).expanduser(), settings, notes)
    else:
        columns = frame_columns(source)
    require(any(column.kind is Kind.NUMBER for column in columns), "The table has no column of numbers.")
    if profiles := steady_columns(columns, settings):
        require(
            settings.ambient_column is None and power_column is None,
            "A steady table has no rows in time: give data.ambient and ends.power as numbers.",
        )
        tables = [_steady_table(profile, settings, [*notes]) for profile in profiles]
        names = [profile.name for profile in profiles]
        names = names if len(set(names)) == len(names) else [f"{each.name} {each.value.index}" for each in profiles]
        return replace(tables[0], runs=dict(zip(names, tables, strict=True))) if len(tables) > 1 else tables[0]
    try:
        seconds, used = find_times(columns, settings, notes)
    except NoTime as error:
        if require_time:
            raise
        notes.append(f"{error} Until then, 'time' counts rows.")
        seconds, used = find_times(columns, replace(settings, interval=1.0), notes)
    _note_timeless(seconds, columns, notes)
    keys = {"data.ambient_column": settings.ambient_column, "ends.power_column": power_column}
    beside = [pick(columns, key, setting) for setting, key in keys.items() if key is not None]
    taken = {column.index for column in (*used, *beside)}
    others = [
        column
        for column in columns
        if column.index not in taken
        and not looks_like_time(column)
        and not ((column.index == 0 or column.name) and is_counter(column))
    ]
    if long_form := find_long_form(columns, others, seconds, settings):
        seconds, columns, beside = widen(seconds, *long_form, beside, notes)
        others, taken = columns, set()
    sensors = choose_sensors(columns, others, taken, settings, notes)
    seconds = in_order(seconds.dropna(), notes)
    require(len(seconds), "No row has a time that can be read. Check data.time_column.")
    positions = positions_of(sensors, settings)
    if positions is not None:
        sensors, positions = [sensors[index] for index in np.argsort(positions)], np.sort(positions)
    times, count = np.round(seconds.to_numpy() - seconds.iloc[0], 9), len(sensors)
    power = None if power_column is None else readings_of([beside.pop()], seconds.index, settings, notes)[:, 0]
    values = readings_of([*sensors, *beside], seconds.index, settings, notes)
    values, unit = in_one_unit([*sensors, *beside], values, count, settings.temperature_unit)
    _note_sampling(times, notes)
    fluid = values[:, -1] if beside else np.full(len(times), settings.ambient)
    names = [sensor.name or f"column {sensor.index}" for sensor in sensors]
    values = np.ascontiguousarray(values[:, :count])
    return Table(
        times, names, positions, values, fluid, notes, unit, power, bool(settings.steady), float(seconds.iloc[0])
    )


def _steady_table(profile: Profile, settings: TableOptions, notes: list[str]) -> Table:
    places, values, sd = steady_readings(profile, settings, notes)
    unit = in_one_unit([profile.value], values[:, None], 1, settings.temperature_unit)[1]
    names, ambient = [f"{position:.10g}" for position in places], np.full(1, settings.ambient)
    return Table(np.zeros(1), names, places, values[None], ambient, notes, unit, steady=True, sd=sd)


def is_paths(source: Any) -> bool:
    return (
        isinstance(source, list | tuple)
        and bool(source)
        and all(isinstance(path, str | os.PathLike) for path in source)
    )


class _OwnClock(TableOptions):
    absolute = True


def _side_by_side(paths: list[Path], settings: TableOptions, notes: list[str]) -> list[Column]:
    """The time, and then each file's sensors, interpolated to the times of the slowest logger."""
    options: Any = {entry.name: getattr(settings, entry.name) for entry in fields(TableOptions)}
    own = _OwnClock(**options | {"columns": None, "positions": None, "ambient_column": None, "steady": False})
    tables = [read_table(path, own) for path in paths]
    clocks = [table.times + (table.origin - tables[0].origin) for table in tables]
    first, last = max(clock[0] for clock in clocks), min(clock[-1] for clock in clocks)
    require(
        first < last,
        f"The files {[path.name for path in paths]} have no stretch of time in common. Check their clocks.",
    )
    times = min((np.unique(clock[(clock >= first) & (clock <= last)]) for clock in clocks), key=len)
    notes.append(
        f"{len(paths)} files were joined over the {last - first:g} s that they share, at the slowest one's times."
    )
    columns = [Column(0, "time", Kind.NUMBER, pd.Series(times - times[0]))]
    for path, table, clock in zip(paths, tables, clocks, strict=True):
        notes.extend(f"{path.name}: {note}" for note in table.notes)
        for name, readings in zip(table.names, table.values.T, strict=True):
            seen = np.isfinite(readings)
            require(seen.any(), f"{path} has no readings of '{name}'.")
            values, after = np.interp(times, clock[seen], readings[seen]), np.searchsorted(clock[seen], times)
            gaps = np.diff(np.r_[-np.inf, clock[seen], np.inf])[after]
            values[(gaps > 3.5 * np.median(np.diff(np.unique(clock)))) & ~np.isin(times, clock[seen])] = np.nan
            label = path.stem if len(table.names) == 1 and table.positions is None else name
            columns.append(Column(len(columns), label, Kind.NUMBER, pd.Series(values), table.unit or ""))
    return columns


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
