"""Which column is the time, and what it says in seconds."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from pyro_dahmc.errors import InputError, require
from pyro_dahmc.tables.cells import Kind
from pyro_dahmc.tables.clock_stamps import stamp_seconds
from pyro_dahmc.tables.columns import Column, listing, pick
from pyro_dahmc.tables.layout import TIME_NAME
from pyro_dahmc.tables.options import TableOptions

_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "day": 86_400.0}
_UNIT_WORDS = {
    "ns": "ns|nanoseconds?",
    "us": "[uµμ]s|microseconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "s": "s|secs?|seconds?|sekunden?",
    "min": "mins?|minutes?|minuten",
    "h": "h|hrs?|hours?|std|stunden?",
    "day": "d|days?",
}
_COUNTER_NAME = re.compile(
    r"#|(n|i|id|nr|no|num|index|row|scan|sweep|sample|record|count|point|unnamed)\b", re.IGNORECASE
)


class NoTime(InputError):
    """The table has no time at all, which an interval would settle."""


def is_counter(column: Column) -> bool:
    if column.kind is not Kind.NUMBER:
        return False
    values = column.values.dropna()
    whole = len(values) > 1 and (values % 1 == 0).all()
    return bool(whole and (values.diff() == 1).mean() >= 0.5 and (not column.name or _COUNTER_NAME.match(column.name)))


def looks_like_time(column: Column) -> bool:
    named = column.kind is Kind.NUMBER and column.name != "T" and TIME_NAME.search(column.name)
    return column.kind is Kind.STAMP or bool(named)


def find_times(columns: list[Column], settings: TableOptions, notes: list[str]) -> tuple[pd.Series, list[Column]]:
    """Seconds for each line, from an arbitrary origin, and the columns that they came from."""
    joined = _join_dates(columns)
    stamps = [column for column in joined if column.kind is Kind.STAMP]
    if len({column.index for column in stamps}) == 1 and not settings.interval:
        whole = _seconds(stamps[0], settings, [])
        chosen = (
            settings.time_column is None
            or joined[pick(columns, settings.time_column, "data.time_column").index] is stamps[0]
        )
        for column in columns if chosen and (whole.dropna() % 1 == 0).all() else ():
            unit = _stated_unit(column) if column.kind is Kind.NUMBER else None
            # The fraction of each second stands in a column of its own, and starts again with every second.
            if (
                unit in ("ms", "us")
                and column.values.dropna().between(0, 1 / _SECONDS[unit], inclusive="left").all()
                and (column.values.diff() <= 0).any()
            ):
                notes.append(f"The time is column {stamps[0]} plus the {unit} in column {column}.")
                return _seconds(stamps[0], settings, notes) + column.values * _SECONDS[unit], [stamps[0], column]
    if settings.time_column is not None:
        column = joined[pick(columns, settings.time_column, "data.time_column").index]
        require(column.kind in (Kind.NUMBER, Kind.STAMP), f"data.time_column is {column}, which holds no times.")
        if settings.interval and column.kind is Kind.NUMBER:
            return column.values * settings.interval, [column]
        return _seconds(column, settings, notes), [column]
    if settings.interval:
        counters = [column for column in columns[:2] if is_counter(column)][:1]
        filled = pd.concat([c.values.notna() for c in columns if c.kind is Kind.NUMBER], axis=1).any(axis=1)
        rows = counters[0].values if counters else filled.cumsum().where(filled)
        return rows * settings.interval, counters
    candidates = list({column.index: column for column in joined if looks_like_time(column)}.values())
    candidates = [column for column in candidates if column.values.nunique() > 1] or _unnamed_time(columns, notes)
    readings = [_seconds(column, settings, notes) for column in candidates]
    elapsed = pd.concat(
        [seconds - seconds.dropna().iloc[0] for seconds in readings if seconds.notna().any()] or readings, axis=1
    )
    resolution = max(1.0, *(seconds.drop_duplicates().diff().abs().median() for seconds in readings))
    require(
        (elapsed.max(axis=1) - elapsed.min(axis=1)).max() <= min(resolution, 60) * 1.001 or len(readings) == 1,
        f"The columns {listing(candidates)} could each be the time, but disagree. Choose with data.time_column.",
    )
    return max(readings, key=lambda seconds: seconds.nunique()), candidates


def _join_dates(columns: list[Column]) -> list[Column]:
    """A date, a clock time and AM or PM in adjacent columns are one stamp, which then stands for each."""
    joined = list(columns)
    for index in range(1, len(columns)):
        pair = joined[index - 1], columns[index]
        if any(pd.api.types.is_numeric_dtype(column.values) for column in pair) or pair[0].kind is not Kind.STAMP:
            continue
        before, here = (next(iter(column.values.dropna()), "") for column in pair)
        date_and_clock = pair[1].kind is Kind.STAMP and (":" in before) != (":" in here)
        if date_and_clock or here.upper() in ("AM", "PM"):
            first, second = pair[::-1] if date_and_clock and ":" in before else pair
            if ":" in first.values.dropna().iloc[0] or not re.search(
                r"\d[-/]\d", next(iter(second.values.dropna()), "")
            ):
                stamp = replace(pair[0], values=first.values + " " + second.values)
                joined = [stamp if column is pair[0] or column is pair[1] else column for column in joined]
    return joined


def _unnamed_time(columns: list[Column], notes: list[str]) -> list[Column]:
    """With no name to go by: the first column of numbers, if it keeps rising."""
    numeric = [column for column in columns if column.kind is Kind.NUMBER]
    rising = [column for column in numeric if _rises(column) and not (column.name and is_counter(column))]
    regular = [
        column
        for column in rising
        if _is_regular(column) and (column is numeric[0] or column.values.dropna().is_unique)
    ]
    if not rising or (not regular and rising[0] is not numeric[0]):
        raise NoTime(
            f"None of the columns {listing(columns)} holds times. "
            "Set data.interval to the seconds between rows, or name the column with data.time_column."
        )
    candidates = regular if rising[0] in regular else [rising[0], *regular]
    require(
        len(candidates) == 1
        and candidates[0].index <= numeric[0].index + 1
        and (candidates[0] is numeric[0] or is_counter(numeric[0])),
        f"It is not clear that the time is in column {listing(candidates)}. Name its column with data.time_column.",
    )
    if is_counter(candidates[0]):
        notes.append(f"Column {candidates[0]} was taken as seconds. If it counts samples, set data.interval.")
    return candidates


def _rises(column: Column) -> bool:
    """Long form repeats each time evenly, and may start again for each sensor."""
    steps = column.values.dropna().diff().dropna()
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    return rises > 0 and falls <= 0.1 * rises and (rises > 0.3 * len(steps) or _evenly_held(column))


def _evenly_held(column: Column) -> bool:
    counts = column.values.value_counts()
    return bool((counts == counts.median()).mean() > 0.8)


def _is_regular(column: Column) -> bool:
    steps = column.values.dropna().drop_duplicates().diff().dropna()
    return len(steps) > 1 and _evenly_held(column) and (abs(steps / steps.median() - 1) < 1e-3).mean() > 0.9


def _seconds(column: Column, settings: TableOptions, notes: list[str]) -> pd.Series:
    if column.kind is Kind.STAMP:
        return stamp_seconds(column.values, settings, notes)
    values = column.values.where(column.values.abs() < 1e30)
    unit = settings.time_unit or _stated_unit(column) or _unit_by_size(values, column)
    if unit != "s":
        notes.append(f"The times in column {column} were read in the unit '{unit}' (data.time_unit).")
    return (values if settings.absolute else values - values.min()) * _SECONDS[unit]


def _stated_unit(column: Column) -> str | None:
    label = f"{column.name} {column.unit}"
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).lower())
    return next(
        (unit for word in words[::-1] for unit, forms in _UNIT_WORDS.items() if re.fullmatch(forms, word)), None
    )


def _unit_by_size(values: pd.Series, column: Column) -> str:
    """Unix time shows its unit by its size. A spreadsheet's day numbers might also be seconds."""
    size = values.median()
    require(
        not (20_000 < size < 80_000 and values.max() - values.min() < 10 and values.diff().median() < 0.05),
        f"The times in column {column} may be a spreadsheet's day numbers. Set data.time_unit=day or data.time_unit=s.",
    )
    return next((unit for unit, least in (("ns", 1e17), ("us", 1e14), ("ms", 1e11)) if size > least), "s")


def in_order(seconds: pd.Series, notes: list[str]) -> pd.Series:
    """Sort rows that are out of order, but refuse a clock that was set back: that would interleave two runs."""
    steps = seconds.diff()
    back = np.flatnonzero(steps < 0)
    if not len(back):
        return seconds
    if len(back) < 0.1 * len(seconds):
        runs = [seconds.to_numpy()[start:stop] for start, stop in pairwise([0, *back, len(seconds)])]
        for row, (earlier, later) in zip(back, pairwise(runs), strict=True):
            overlap = min(np.sum((a >= b[0]) & (a <= b[-1])) for a, b in ((earlier, later), (later, earlier)))
            require(
                overlap <= 2,
                f"The time runs backwards by {-steps.iloc[row]:g} s on line {seconds.index[row]}, over times that the "
                "table already has. Split the file there, or set data.interval to number the rows instead.",
            )
    notes.append(f"The rows were not in order of time (first on line {seconds.index[back[0]]}), and were sorted.")
    return seconds.sort_values(kind="stable")
