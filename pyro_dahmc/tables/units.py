"""The unit that a column's header states."""

import re

from pyro_dahmc.support.arrays import Array

_SPELLED = {
    "F": r"[°º˚]\s?F|℉|deg(rees?)?[\s._-]*F(?![a-z])|fahrenheit|[(\[/]\s*[^\w\s]{0,2}o?F\s*([)\]]|$)",
    "C": r"[°º˚]\s?C|℃|deg(rees?)?[\s._-]*C(?![a-z])|celsius|centigrade|[(\[/]\s*[^\w\s]{0,2}o?C\s*([)\]]|$)",
    "K": r"[°º˚]\s?K|deg(rees?)?[\s._-]*K(?![a-z])|kelvin|[(\[/]\s*K\s*([)\]]|$)",
}
_LAST_LETTER = re.compile(r"(?:[\s_\da-z*']|^)([CFK])$|[\s_]([cfk])$")
_OTHER_QUANTITY = re.compile(
    r"volt|current|\bamps?\b|ampere|power|watt|resistance|pressure|humid|flow|speed|\brpm\b|spannung|strom\b|leistung|batt"
    r"|(?-i:[(\[/_ ]\s*([mkµu]?(V|VDC|VAC|A|W|Ω)|[hkM]?Pa|m?bar|psi|Hz|%\s?(RH)?|[Oo]hms?)\s*[)\]]$"
    r"|[/_]([mk]?[VW]|mA)$|/A$)",
    re.IGNORECASE,
)
_TEMPERATURE = re.compile(r"temp|thermo|^TC?[\s_\d]", re.IGNORECASE)
#: A reading is ``scale * kelvin + zero``.
_SCALES = {"K": (1.0, 0.0), "C": (1.0, -273.15), "F": (1.8, -459.67)}


def spelled_unit(label: str) -> str | None:
    return next((unit for unit, pattern in _SPELLED.items() if re.search(pattern, label, re.IGNORECASE)), None)


def temperature_units(labels: list[str]) -> list[str | None]:
    """A bare last letter may name a channel, as in ``TC F``, so it counts only if every label ends in the same."""
    letters = {(found := _LAST_LETTER.search(label)) and (found[1] or found[2]).upper() for label in labels}
    shared = letters.pop() if len(letters) == 1 else None
    return [spelled_unit(label) or shared for label in labels]


def names_a_temperature(label: str) -> bool:
    return bool(spelled_unit(label) or _TEMPERATURE.search(label))


def is_other_quantity(label: str) -> bool:
    """Volts, amperes, watts and the like."""
    found = _OTHER_QUANTITY.search(label)
    return bool(found) and not spelled_unit(label) and not (_TEMPERATURE.search(label) and found[0].isalpha())  # type: ignore[index]


def converted(values: Array, unit: str, wanted: str) -> Array:
    (scale, zero), (new_scale, new_zero) = _SCALES[unit], _SCALES[wanted]
    return values if unit == wanted else (values - zero) / scale * new_scale + new_zero


def kelvin_per_degree(unit: str | None) -> float:
    return 1 / _SCALES[unit or "K"][0]
