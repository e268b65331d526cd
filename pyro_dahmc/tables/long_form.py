"""A table with one reading on each row, turned into one with a column for each sensor."""

import re

import pandas as pd

from pyro_dahmc.errors import require
from pyro_dahmc.tables.cells import Kind
from pyro_dahmc.tables.columns import MAX_COLUMNS, Column, listing, pick
from pyro_dahmc.tables.options import TableOptions
from pyro_dahmc.tables.units import spelled_unit

_POSITION_NAME = re.compile(
    r"(x|r|pos|position|radius|location|distance|sensor|channel|probe)(?![^\W_])", re.IGNORECASE
)
_VALUE_NAME = re.compile(r"temp|value|reading|^[tuz]\b", re.IGNORECASE)


def find_long_form(
    columns: list[Column], others: list[Column], seconds: pd.Series, settings: TableOptions
) -> tuple[Column, Column] | None:
    """The columns of positions and of readings, if the table is in long form. ``others`` are not times."""
    numeric = [column for column in others if column.kind is Kind.NUMBER]
    if settings.position_column is not None:
        position = pick(columns, settings.position_column, "data.position_column")
    else:
        named = [column for column in others if _POSITION_NAME.match(column.name)]
        named = [column for column in named if column.kind is Kind.NUMBER] or named
        labels = [
            column
            for column in named or (numeric if len(numeric) == 2 else [])
            if _is_label(column, seconds, bool(named))
        ]
        if not labels or len(named) > 2:
            require(settings.value_column is None, "data.value_column needs data.position_column.")
            return None
        position = labels[0]
    if settings.value_column is not None:
        return position, pick(columns, settings.value_column, "data.value_column")
    values = [column for column in numeric if column is not position]
    values = [column for column in values if _VALUE_NAME.search(column.name)] or values
    require(values, f"The table has times and positions, but no column of readings among {listing(columns)}.")
    require(len(values) == 1, f"The readings could be in the columns {listing(values)}. Set data.value_column.")
    return position, values[0]


def _is_label(column: Column, seconds: pd.Series, named: bool) -> bool:
    """A few values, each about as common as the others; without a telling name, the times must repeat as well."""
    counts = column.values.value_counts()
    balanced = 2 <= len(counts) <= len(column.values) / 2 and counts.median() >= 0.8 * counts.max()
    cycling = (column.values != column.values.shift()).mean() > 0.9
    return bool(balanced and (seconds.nunique() <= 0.6 * seconds.count() or (named and cycling)))


def widen(
    seconds: pd.Series, position: Column, value: Column, beside: list[Column], notes: list[str]
) -> tuple[pd.Series, list[Column], list[Column]]:
    long = pd.DataFrame({"time": seconds, "sensor": position.values, "value": value.values})
    unlabelled = long["sensor"].isna() & long["time"].notna()
    if unlabelled.any():
        notes.append(
            f"{unlabelled.sum()} rows without a position were left out, the first on line {unlabelled.idxmax()}."
        )
    long = long.dropna(subset=["time", "sensor"])
    sensors = long["sensor"].value_counts(sort=False)
    require(len(sensors) <= MAX_COLUMNS, f"Column {position} has {len(sensors)} values, too many to be sensors.")
    if long["time"].nunique() > 0.9 * len(long) and sensors.max() - sensors.min() <= 1:
        notes.append("The sensors were read one after another; each round was given the time of its first reading.")
        long["time"] = long.groupby(long.groupby("sensor").cumcount())["time"].transform("min")
    long["repeat"] = long.groupby(["time", "sensor"]).cumcount()
    wide = long.pivot(index=["time", "repeat"], columns="sensor", values="value")[sensors.index]
    notes.append(f"The table was read in long form: sensors in column {position}, readings in column {value}.")
    unit = re.search(r"[(\[_ ]([mc]?m)[)\]]?\s*$", f"{position.name} {position.unit}".strip())
    columns = []
    for index, label in enumerate(wide.columns):
        name = f"{label:.12g} {unit[1] if unit else ''}".strip() if position.kind is Kind.NUMBER else str(label)
        words = value.words[position.values[value.words.index] == label]
        columns.append(
            Column(
                index,
                name,
                Kind.NUMBER,
                wide[label].reset_index(drop=True),
                value.unit or spelled_unit(value.name) or "",
                words,
            )
        )
    by_row = (column.values[long.index].groupby([long["time"], long["repeat"]]).mean() for column in beside)
    beside = [
        Column(-1, column.name, Kind.NUMBER, values.reindex(wide.index).reset_index(drop=True), column.unit)
        for column, values in zip(beside, by_row, strict=True)
    ]
    return pd.Series(wide.index.get_level_values("time")), columns, beside
