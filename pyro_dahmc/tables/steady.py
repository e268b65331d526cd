"""A table of position and temperature, with no time."""

import re
from typing import NamedTuple

import pandas as pd

from pyro_dahmc.errors import require
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.tables.cells import Kind
from pyro_dahmc.tables.columns import Column, listing, pick
from pyro_dahmc.tables.options import TableOptions
from pyro_dahmc.tables.sensors import readings_of
from pyro_dahmc.tables.time_column import is_counter, looks_like_time
from pyro_dahmc.tables.units import is_other_quantity, names_a_temperature, spelled_unit

_POSITION = re.compile(r"(x|r|z|pos|position|radius|location|distance|length|abstand)(?![^\W_])", re.IGNORECASE)
_LENGTH_UNIT = re.compile(r"(?<![a-z])(mm|cm|m|in|inch|inches)\W*$", re.IGNORECASE)
_UNCERTAINTY = re.compile(
    r"(?i:uncert|unsicher|\berr(or)?\b|_err|\bs\.?d\b|_sd\b|\bstd|sigma|toleran)|±|\+/?-|^[uUs\u03c3]\s*[(_]|^[uU\u03c3]T?\b|^[dδΔ]T\b"
)
_AMBIENT = re.compile(
    r"^T?[\s_]*(amb|ambient|inf|air|room|fluid|∞)(?![a-z])[\s_]*(temp\w*)?\s*([(\[].*)?$", re.IGNORECASE
)
_METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "in": 0.0254, "inch": 0.0254, "inches": 0.0254}


class Profile(NamedTuple):
    position: Column
    value: Column
    sd: Column | None = None

    @property
    def name(self) -> str:
        return re.sub(r"\s*[(\[][^()\[\]]{1,5}[)\]]$", "", self.value.name) or f"column {self.value.index}"


def steady_columns(columns: list[Column], settings: TableOptions) -> list[Profile] | None:
    """One profile for each column of temperatures, if the header or ``steady`` says that the table is such a one."""
    numeric = [column for column in columns if column.kind is Kind.NUMBER]
    timed = (
        settings.interval
        or settings.time_column is not None
        or any(looks_like_time(c) and not spelled_unit(c.label) for c in columns)
    )
    named = [column for column in numeric if _POSITION.match(column.name) and not re.search(r"\d", column.name)]
    if (
        settings.steady is False
        or timed
        or not (len(named) == 1 or (settings.steady and (len(numeric) == 2 or settings.position_column is not None)))
    ):
        return None
    position = (
        (named or numeric)[0]
        if settings.position_column is None
        else pick(columns, settings.position_column, "data.position_column")
    )
    profiles, sd_for_all = list[Profile](), None
    for column in numeric:
        if _UNCERTAINTY.search(column.name):  # of the column before it; a lone one at the end serves all
            if profiles and profiles[-1].value.index == column.index - 1:
                sd_for_all = None if any(profile.sd for profile in profiles) else column
                profiles[-1] = profiles[-1]._replace(sd=column)
        elif column is not position and not is_counter(column) and not is_other_quantity(column.label):
            profiles.append(Profile(position, column))
    if sd_for_all and profiles[-1].sd is sd_for_all:
        profiles = [profile._replace(sd=sd_for_all) for profile in profiles]
    if settings.value_column is not None:
        value = pick(columns, settings.value_column, "data.value_column")
        return [next((profile for profile in profiles if profile.value is value), Profile(position, value))]
    require(profiles, f"None of the columns {listing(numeric)} holds steady temperatures. Set data.value_column.")
    # A column that is one number all the way down, such as the ambient, is no profile.
    varied = [profile for profile in profiles if profile.value.values.nunique() > 1] or profiles
    unlike = [profile.value for profile in varied if _AMBIENT.search(profile.value.name)]
    if any(names_a_temperature(profile.value.label) for profile in varied):
        unlike += [profile.value for profile in varied if not names_a_temperature(profile.value.label)]
    require(
        not unlike or len(varied) == 1,
        f"Each column of a steady table is a run, but {listing(unlike)} may be no temperature of the body. "
        "Set data.value_column, or list the runs in the rig file, each with its value_column.",
    )
    return varied


def steady_readings(profile: Profile, settings: TableOptions, notes: list[str]) -> tuple[Array, Array, Array | None]:
    """Ascending positions, the mean of the readings at each, and its stated uncertainty."""
    position, value, sd = profile
    unit = _LENGTH_UNIT.search(position.label)
    places = position.values.dropna() * (_METRES[unit[1].lower()] if unit else 1.0)
    readings = pd.Series(readings_of([value], places.index, settings, notes)[:, 0], places.round(12).to_numpy())
    means = readings.dropna().groupby(level=0).mean()
    notes.append(
        f"The table was read as steady: positions in column {position}, temperatures in column {value} (data.steady)."
    )
    stated = None
    if sd is not None and (sd.values > 0).any():
        each = sd.values.where(sd.values > 0).reindex(places.index).fillna(sd.values[sd.values > 0].median())
        each = pd.Series(each.to_numpy(), readings.index) * (readings.abs() / 100 if "%" in sd.label else 1)
        stated = each[readings.notna()].groupby(level=0).mean().to_numpy()
        notes.append(f"Column {sd} was taken as the standard uncertainty of those temperatures.")
    return means.index.to_numpy(), means.to_numpy(), stated
