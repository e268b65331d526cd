"""Tables as CSV files."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd

from pyro_dahmc.support.files import as_text, replacing
from pyro_dahmc.tables.table import Table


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
