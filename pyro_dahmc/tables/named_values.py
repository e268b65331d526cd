"""Lines of ``name=value`` pairs, as a microcontroller prints them, turned into a table."""

import re
from collections import Counter

from pyro_dahmc.tables.layout import TIME_NAME

_PAIR = re.compile(
    r"([^\W\d][\w ()\[\]°/.#]*?)\s*[=:]\s*"
    r"([-+]?(?:\d+(?:[.]\d*|,\d+(?=[\s;]|$))?|\.\d+)(?:[eE][-+]?\d+)?|nan|inf|ovf)(?![\d:.])"
    r"(?:\s?([°*]?[CFK]|ms|s|m?[VAW]|%)(?![\w]|\s*[=:]))?",
    re.IGNORECASE,
)
_MONITOR_STAMP = re.compile(r"\[?((?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:\.\d+)?)\]?")


def _pairs(line: str) -> dict[str, str]:
    stamp = _MONITOR_STAMP.match(line)
    found = _PAIR.findall(line[stamp.end() :] if stamp else line)
    pairs = {name.strip() + (f" ({unit.replace('*', '°')})" if unit else ""): value for name, value, unit in found}
    return {"time of arrival": stamp[1]} | pairs if stamp and pairs else pairs


def as_table(lines: list[str]) -> list[str] | None:
    """Tab-separated lines, if most of these hold pairs. What is torn, or is no reading, becomes an empty line."""
    sample = [line[:2000] for line in lines[-300:] if line.strip()]
    if sum(("=" in line or ":" in line) and len(_pairs(line)) > 1 for line in sample[-40:]) <= len(sample[-40:]) * 0.6:
        return None
    rows = [_pairs(line[:2000]) for line in lines]
    counts = Counter(name for row in rows for name in row)
    names = [name for name, count in counts.items() if count > 0.2 * max(counts.values())]
    names = [name for name in max(rows, key=lambda row: len(row.keys() & set(names))) if name in names] or names
    names += [name for name, count in counts.items() if count > 0.2 * max(counts.values()) and name not in names]
    if sum(bool(TIME_NAME.search(name)) and name[:2] != "T " and name != "T" for name in names) > 1:
        names = [name for name in names if name != "time of arrival"]  # the device's own clock is the better one
    table = ["\t".join(row.get(name, "") for name in names) if row.keys() & set(names) else "" for row in rows]
    return ["\t".join(names), *table[not table[0] :]]
