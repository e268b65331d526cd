"""MATLAB's and LabVIEW's files, as named arrays."""

import io
import re
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_dahmc.errors import InputError, require
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.tables.layout import TIME_NAME

_MOST_VALUES = 100_000_000
_MATLAB_MARKS = {b"\0\1IM": 5, b"\1\0MI": 5, b"\0\2IM": 7.3, b"\2\0MI": 7.3}


def binary_frame(content: bytes, path: Path, group: Any, notes: list[str]) -> pd.DataFrame | None:
    """``None`` if the file is neither. ``group`` chooses among a TDMS file's groups."""
    is_tdms = content.startswith(b"TDSm")
    if not is_tdms and not _matlab_version(content):
        return None
    try:
        return _tdms(content, group) if is_tdms else _as_columns(dict(_matlab_arrays(content)), notes)
    except InputError as error:
        raise InputError(f"Cannot read {path}. {error}") from None
    except Exception as error:  # these readers pass on whatever their parsers raise
        raise InputError(f"{path} is damaged, or of a kind that cannot be read ({error}). Export it as CSV.") from None


def _matlab_version(content: bytes) -> float:
    """0 for any other file. Version 4 has no signature, only five integers and a name before each matrix."""
    if version := _MATLAB_MARKS.get(content[124:128]):
        return version
    for machine, order in enumerate("<>") if len(content) > 21 else ():
        kind, rows, columns, imaginary, length = struct.unpack(f"{order}5i", content[:20])
        plausible = re.fullmatch(f"{machine}0[0-5][0-2]", f"{kind:04}") and min(rows, columns) >= 0
        if plausible and imaginary in (0, 1) and re.fullmatch(rb"[ -~]+\0+", content[20 : 20 + max(length, 0)][:256]):
            return 4
    return 0


def _matlab_arrays(content: bytes) -> Iterator[tuple[str, Array]]:
    if _matlab_version(content) == 7.3:
        import h5py

        with h5py.File(io.BytesIO(content)) as file:
            found: list[tuple[str, Any]] = []
            file.visititems(lambda name, node: found.append((name, node)))
            for name, node in found:
                numeric = (
                    isinstance(node, h5py.Dataset) and node.attrs.get("MATLAB_class") != b"char" and name[0] != "#"
                )
                if numeric and not node.external and not node.is_virtual:
                    require(
                        node.size <= _MOST_VALUES, f"The variable {name} is past the limit of {_MOST_VALUES:,} values."
                    )
                    yield name.split("/")[-1], node[()].T
    else:
        from scipy.io import loadmat

        options = {"simplify_cells": True} if _matlab_version(content) > 4 else {}
        yield from _fields(loadmat(io.BytesIO(content), **options))


def _fields(variables: Mapping[str, Any]) -> Iterator[tuple[str, Array]]:
    for name, value in variables.items():
        if isinstance(value, Mapping):
            yield from _fields(value)
        elif isinstance(value, np.ndarray) and not name.startswith("__"):
            yield name, value


def _as_columns(variables: dict[str, Array], notes: list[str]) -> pd.DataFrame:
    """The rows are the longest dimension of any variable."""
    arrays = {name: np.squeeze(value) for name, value in variables.items() if value.dtype.kind in "iuf"}
    arrays = {name: value for name, value in arrays.items() if value.ndim in (1, 2)}
    require(arrays, "It holds no numeric vector or matrix. Save a table as plain arrays, or with writetable.")
    rows = max(max(value.shape) for value in arrays.values())
    tables = {
        name: (value if len(value) == rows else value.T).reshape(rows, -1)
        for name, value in arrays.items()
        if rows in value.shape
    }
    if unused := sorted(variables.keys() - tables.keys()):
        notes.append(f"The variables {unused} do not have {rows} rows, and were left out.")
    if len(tables) == 1:
        return pd.DataFrame(next(iter(tables.values())))
    columns = {
        name if table.shape[1] == 1 else f"{name}{index + 1}": column
        for name, table in sorted(tables.items(), key=lambda item: not (item[0] != "T" and TIME_NAME.search(item[0])))
        for index, column in enumerate(table.T)
    }
    return pd.DataFrame(columns)


def _tdms(content: bytes, key: Any) -> pd.DataFrame:
    try:
        from nptdms import TdmsFile
    except ImportError:
        raise InputError("A TDMS file needs an extra. In your clone, run: pip install '.[tdms]'") from None
    groups = {
        group.name: [channel for channel in group.channels() if len(channel) > 1]
        for group in TdmsFile.read(io.BytesIO(content)).groups()
    }
    names = [name for name, channels in groups.items() if channels]
    require(names, "It holds no channel with readings.")
    require(key is not None or len(names) == 1, f"The groups {names} all hold readings. Choose one with data.sheet.")
    name = names[key or 0] if key is None or (isinstance(key, int) and 0 <= key < len(names)) else str(key)
    require(name in names, f"data.sheet names '{key}', but the groups are {names}.")
    channels, columns = groups[name], {}
    steps = {channel.properties.get("wf_increment") for channel in channels}
    require(
        len(steps - {None}) <= 1, "Its channels were sampled at different rates. Export each rate as a file of its own."
    )
    if None not in steps and not any(TIME_NAME.search(channel.name) for channel in channels):
        columns["time (s)"] = pd.Series(steps.pop() * np.arange(max(map(len, channels))))
    for channel in channels:
        unit = channel.properties.get("unit_string")
        columns[f"{channel.name} ({unit})" if unit else channel.name] = pd.Series(channel[:])
    return pd.DataFrame(columns)
