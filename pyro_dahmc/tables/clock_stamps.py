"""Clock times and dates, as seconds."""

import re

import pandas as pd

from pyro_dahmc.errors import InputError, require
from pyro_dahmc.tables.cells import STAMP
from pyro_dahmc.tables.options import TableOptions

_DAY = 86_400.0
_EPOCH = pd.Timestamp(1970, 1, 1).toordinal()


def stamp_seconds(cells: pd.Series, settings: TableOptions, notes: list[str]) -> pd.Series:
    """Seconds from an arbitrary origin; NaN where a cell is no time stamp."""
    if pd.api.types.is_numeric_dtype(cells):
        return cells
    blocks = (_fields(cells[start : start + 100_000]) for start in range(0, len(cells), 100_000))
    fields = pd.concat(blocks)
    fields = fields[fields["first"].notna() | fields["date"].notna()]
    dated = fields["date"].notna()
    if dated.any():
        fields = fields[dated]
        clock = _clock(fields, hours_first=True).fillna(0.0)
        seconds = _with_dates(fields["date"], clock - fields["zone"], settings, notes)
    else:
        hours_first = _hours_first(fields, settings.time_unit, cells.dropna())
        seconds = _unwrapped(_clock(fields, hours_first), hours_first, notes)
    return seconds.reindex(cells.index)


def _fields(cells: pd.Series) -> pd.DataFrame:
    fields = cells.str.extract(f"^(?:{STAMP.pattern})$")
    zone = fields["zone"].dropna().str.replace(":", "").str.ljust(5, "0")
    offset = zone.str[:3].astype(float) * 3600 + (zone.str[0] + zone.str[3:]).astype(float) * 60
    fraction = fields["fraction"].dropna()
    return fields[["first", "second", "third"]].astype(float).assign(
        date=fields["date"].astype(object),
        fraction=fraction.astype(float) / 10.0 ** fraction.str.len(),
        afternoon=fields["half"].dropna().str[0].str.lower().eq("p").astype(float),
        zone=offset.reindex(fields.index, fill_value=0.0),
    )  # fmt: skip


def _hours_first(fields: pd.DataFrame, unit: str | None, cells: pd.Series) -> bool:
    """Whether 12:30 is hours and minutes, or minutes and seconds."""
    if fields["third"].notna().any() or fields["afternoon"].notna().any():
        return True
    if fields["fraction"].notna().any():
        return False
    require(
        unit in ("s", "min") or fields.empty,
        f"Times such as '{cells.iloc[0] if len(cells) else ''}' may end in minutes or in seconds. "
        "Set data.time_unit=min or data.time_unit=s.",
    )
    return unit == "min"


def _clock(fields: pd.DataFrame, hours_first: bool) -> pd.Series:
    fraction = fields["fraction"].fillna(0.0)
    if not hours_first:
        return 60 * fields["first"] + fields["second"] + fraction
    hours = (fields["first"] % 12 + 12 * fields["afternoon"]).fillna(fields["first"])
    return 3600 * hours + 60 * fields["second"] + fields["third"].fillna(0.0) + fraction


def _unwrapped(clock: pd.Series, hours_first: bool, notes: list[str]) -> pd.Series:
    """A clock without a date starts again at midnight; without AM and PM, at one o'clock too."""
    twelve_hours = clock.min() >= 3600 and 12 * 3600 <= clock.max() < 13 * 3600
    period = 3600.0 if not hours_first else _DAY / 2 if twelve_hours else _DAY
    if clock.max() > period + 3600 * twelve_hours:
        return clock  # an elapsed time
    steps = clock.diff().fillna(0.0)
    descending = (steps < 0).sum() > (steps > 0).sum()
    turns = -(steps > period / 2).astype(int) if descending else (steps < -period / 2).astype(int)
    if turns.any():
        notes.append(f"The clock starts again on line {turns.ne(0).idxmax()}; time was taken to run on.")
    return clock + period * turns.cumsum()


def _with_dates(dates: pd.Series, clock: pd.Series, settings: TableOptions, notes: list[str]) -> pd.Series:
    unique, day_first = dates.unique(), settings.day_first
    readings = {}
    for order in (True, False) if day_first is None else (day_first,):
        days = {text: _day_number(text, order) for text in unique}
        bad = [text for text, day in days.items() if day is None]
        if not bad:
            seconds = (
                dates.map(days).astype(float) - (_EPOCH if settings.absolute else days[unique[0]])
            ) * _DAY + clock
            readings[order] = seconds
    require(
        readings,
        f"The date '{bad[0] if bad else ''}' cannot be read. Check data.day_first, or write dates as 2024-12-31.",
    )
    if len(readings) == 1 or (readings[True] - readings[False]).nunique() == 1:
        return next(iter(readings.values()))
    # A log that runs through midnight without a break in one reading, and jumps by weeks in the other, is clear.
    unbroken = [order for order, seconds in readings.items() if seconds.sort_values().diff().max() <= 3600]
    if len(unbroken) != 1:
        raise InputError(
            f"Dates such as '{unique[0]}' and '{unique[-1]}' may have the day or the month first. "
            "Set data.day_first=true or data.day_first=false."
        )
    notes.append(
        f"Dates were read {'day' if unbroken[0] else 'month'} first, the only way without a gap (data.day_first)."
    )
    return readings[unbroken[0]]


def _day_number(text: str, day_first: bool) -> int | None:
    try:
        if numbers := re.fullmatch(r"(\d\d?)[-/.](\d\d?)[-/.](\d+)", text):
            first, second, year = map(int, numbers.groups())
            day, month = (first, second) if day_first else (second, first)
            return pd.Timestamp(year + 2000 * (year < 100), month, day).toordinal()
        return pd.Timestamp(text).toordinal()
    except ValueError:
        return None
