"""The report: one HTML page that needs no other file."""

import base64
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from pyro_dahmc.analysis.answers import verdict
from pyro_dahmc.analysis.configuration import flatten
from pyro_dahmc.analysis.draws import describe
from pyro_dahmc.analysis.result import BiotResult, lightened
from pyro_dahmc.report import figures
from pyro_dahmc.report.numbers import headline, number, with_interval
from pyro_dahmc.report.style import png_of
from pyro_dahmc.support.files import replacing, write_text
from pyro_dahmc.support.forking import Helper

Drawing = Callable[[], Figure]


def write_report(result: BiotResult, folder: str | Path) -> Path:
    """Write ``report.html`` and ``figures/`` into ``folder``, and return the page's path."""
    folder, units = Path(folder), figures.Units.of(result)
    drawings = list(_drawings(lightened(result), units.field).items())
    with Helper() as helper:
        others = helper.begin(partial(_rendered, drawings[1::2]))
        pictures = _rendered(drawings[::2]) | others()
    for name, picture in pictures.items():
        with replacing(folder / "figures" / f"{name}.png") as scratch:
            scratch.write_bytes(picture)
    images = {name: base64.b64encode(pictures[name]).decode() for name, _ in drawings}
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


def _drawings(result: BiotResult, field: str) -> dict[str, Drawing]:
    """Two processes take them alternately, so this order evens out their work."""
    if result.summary["problem"].get("steady"):
        return {"steady": partial(figures.steady, result), "chains": partial(figures.chains, result)}
    others = figures.profiles, figures.information, figures.residuals, figures.fit, figures.boundaries, figures.chains
    drawings: dict[str, Drawing] = {"maps": partial(figures.maps, result, field)}
    drawings |= {draw.__name__: partial(draw, result) for draw in others}
    if "heat_flux" in result.groups["predictions"]:
        drawings["heat_flux"] = partial(figures.maps, result, "heat_flux")
    return drawings


def _rendered(drawings: list[tuple[str, Drawing]]) -> dict[str, bytes]:
    return {name: png_of(draw()) for name, draw in drawings}


def _calibration(result: BiotResult) -> list[tuple[Any, ...]]:
    posterior = result.groups["posterior"]
    if "offset" not in posterior:
        return []
    offset, gain = (describe(posterior[name].values.reshape(-1, posterior.sensor.size)) for name in ("offset", "gain"))
    moved = posterior.get("position_error", 0 * posterior["gain"]).values.reshape(-1, posterior.sensor.size)
    return list(zip(posterior.sensor.values, *offset[:2], *100 * gain[:2], *1e3 * describe(moved)[:2], strict=True))
