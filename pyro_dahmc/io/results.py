"""A result's files."""

import csv
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pyro_dahmc.biot.result import BiotResult
from pyro_dahmc.biot.summarise import FORMAT_VERSION
from pyro_dahmc.errors import InputError, require
from pyro_dahmc.infer.archive import replacing
from pyro_dahmc.io.table import Table

RESULT_FILES = ("summary.json", "posterior.nc", "biot.csv", "report.html")


def as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a user's text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2) + "\n")


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    text_columns = frame.select_dtypes(exclude=["number", "bool"]).columns
    frame = frame.assign(**{name: frame[name].map(as_text) for name in text_columns})
    with replacing(path) as scratch:
        frame.to_csv(scratch, index=False)


def write_table(folder: Path, table: Table) -> None:
    """Python's own formatting of a list is several times faster than pandas, which counts at a million rows."""
    names = map(as_text, table.names) if table.positions is None else (f"{x:.12g}" for x in table.positions)
    with replacing(folder / "data.csv") as scratch, scratch.open("w", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerow(["time", *names])
        for start in range(0, len(table.times), 10_000):
            block = np.c_[table.times[start : start + 10_000], table.values[start : start + 10_000]]
            file.write(repr(block.tolist())[2:-2].replace("], [", "\n").replace(" ", "").replace("nan", "") + "\n")


def write_result(folder: Path, result: BiotResult) -> None:
    """``summary.json`` comes last, so that a folder which has it is whole."""
    stamp = {"format_version": FORMAT_VERSION, "exact": int(result.summary["exact"])}
    root = xr.Dataset(attrs={**stamp, "summary": json.dumps(result.summary), "settings": json.dumps(result.settings)})
    groups = result.groups | {"posterior": result.groups["posterior"].assign_attrs(stamp)}
    with replacing(folder / "posterior.nc") as scratch:
        xr.DataTree.from_dict({"/": root, **groups}).to_netcdf(scratch, engine="h5netcdf")
    for name in map(str, result.groups["predictions"]):
        frame = result.field(name).reset_coords(drop=True).to_dataframe(["t", "x"]).reset_index()
        write_csv(folder / f"{name}.csv", frame)
    write_json(folder / "summary.json", result.summary)


def load_result(path: str | Path) -> BiotResult:
    """Read a saved run, from its folder or its ``posterior.nc``."""
    file = Path(path) / "posterior.nc" if Path(path).is_dir() else Path(path)
    require(file.is_file(), f"There is no saved run at {path}: name its folder, or its posterior.nc.")
    try:
        with xr.open_datatree(file, engine="h5netcdf", decode_timedelta=False) as tree:
            attributes, version = tree.attrs, int(tree.attrs["format_version"])
            require(version <= FORMAT_VERSION, f"{file} has format version {version}: upgrade pyro_dahmc to read it.")
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
            return BiotResult(json.loads(attributes["summary"]), json.loads(attributes["settings"]), groups)
    except InputError:
        raise
    except (OSError, KeyError, ValueError):
        raise InputError(f"{file} is damaged, or was not written by pyro_dahmc.") from None
