"""The report: one HTML page that needs no other file."""

import base64
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from pyro_dahmc.analysis.answers import verdict
from pyro_dahmc.analysis.configuration import flatten
from pyro_dahmc.analysis.draws import describe
from pyro_dahmc.analysis.result import BiotResult
from pyro_dahmc.report import figures
from pyro_dahmc.report.style import headline, number, save, with_interval
from pyro_dahmc.support.files import write_text


def write_report(result: BiotResult, folder: str | Path) -> Path:
    """Write ``report.html`` and ``figures/`` into ``folder``, and return the page's path."""
    folder, units = Path(folder), figures.Units.of(result)
    steady = result.summary["problem"].get("steady")
    drawn = {"steady": figures.steady(result)} if steady else {"maps": figures.maps(result, units.field)}
    if "heat_flux" in result.groups["predictions"] and not steady:
        drawn["heat_flux"] = figures.maps(result, "heat_flux")
    over_time = figures.profiles, figures.information, figures.fit, figures.residuals, figures.boundaries
    for draw in (*(() if steady else over_time), figures.chains):
        drawn[draw.__name__] = draw(result)
    images = {
        name: base64.b64encode(save(figure, folder / "figures" / f"{name}.png").read_bytes()).decode()
        for name, figure in drawn.items()
    }
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = number
    template = environment.from_string(files("pyro_dahmc.report").joinpath("report.html").read_text("utf-8"))
    page = template.render(
        summary=result.summary,
        settings={key: value for key, value in flatten(result.settings).items() if value not in (None, [])},
        images=images,
        units=units,
        headline=[(label, with_interval(values, unit, "±")) for label, values, unit in headline(result.summary)],
        verdict=verdict(result.summary) if result.summary.get("h_effective") else "",
        calibration=_calibration(result),
    )
    write_text(folder / "report.html", page)
    return folder / "report.html"


def _calibration(result: BiotResult) -> list[tuple[Any, ...]]:
    posterior = result.groups["posterior"]
    if "offset" not in posterior:
        return []
    offset, gain = (describe(posterior[name].values.reshape(-1, posterior.sensor.size)) for name in ("offset", "gain"))
    moved = posterior.get("position_error", 0 * posterior["gain"]).values.reshape(-1, posterior.sensor.size)
    return list(zip(posterior.sensor.values, *offset[:2], *100 * gain[:2], *1e3 * describe(moved)[:2], strict=True))
