"""Show what is read from a file, without any inference."""

import numpy as np
import pandas as pd

from pyro_dahmc.analysis.loading import load_table
from pyro_dahmc.analysis.run_folder import refuse_overwrite
from pyro_dahmc.fin.spikes import find_spikes
from pyro_dahmc.report.style import save
from pyro_dahmc.report.table_figure import readings
from pyro_dahmc.studies.console import say
from pyro_dahmc.studies.job import Job
from pyro_dahmc.tables.writing import write_table


def run(job: Job) -> None:
    refuse_overwrite(job.folder)
    table, _ = load_table(job.settings, require_time=False)
    write_table(job.folder, table)
    save(readings(table), job.folder / "figures" / "data.png")
    print(
        f"Steady readings at {len(table.names)} positions"
        if len(table.times) == 1 and table.steady
        else f"{len(table.times):,} rows of {len(table.names)} sensors, over {table.times[-1]:g} s"
    )
    sensors = {
        "sensor": table.names,
        "position": "?" if table.positions is None else table.positions,
        "lowest": np.fmin.reduce(table.values),
        "highest": np.fmax.reduce(table.values),
        "missing": np.isnan(table.values).sum(0),
        "spikes": find_spikes(table.values).sum(0),
    }
    print(pd.DataFrame(sensors).to_string(index=False))
    say(
        "Note",
        table.notes + (["The header gives no positions: set data.positions."] if table.positions is None else []),
    )
    print(f"Written to {job.folder}: data.csv, figures/data.png")
