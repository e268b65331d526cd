"""The report: one HTML page that needs no other file."""

import base64
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
from matplotlib.figure import Figure
from pyro.infer import MCMC

from pyro_dahmc.analysis.answers import verdict
from pyro_dahmc.analysis.configuration import flatten
from pyro_dahmc.analysis.draws import describe
from pyro_dahmc.analysis.result import BiotResult, lightened
from pyro_dahmc.analysis.runs import folder_name
from pyro_dahmc.errors import require
from pyro_dahmc.report import figures
from pyro_dahmc.report import model_figures as of_model
from pyro_dahmc.report.model_summary import ModelRun, summarise_run
from pyro_dahmc.report.numbers import digits_of, headline, number, with_interval
from pyro_dahmc.report.style import png_of
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.files import replacing, write_text
from pyro_dahmc.support.forking import Helper

Drawing = Callable[[], Figure]


def write_report(result: BiotResult | MCMC, folder: str | Path) -> Path:
    """Write ``report.html`` and ``figures/`` into ``folder``, and return the page's path. It makes no solve.

    :param result: a heat-transfer result, or a finished ``MCMC`` of any model.
    """
    if isinstance(result, MCMC):
        return write_model_report(summarise_run(result), Path(folder))
    require(isinstance(result, BiotResult), "write_report needs a finished MCMC, or the result of infer_biot.")
    settings = {key: value for key, value in flatten(result.settings).items() if value not in (None, [])}
    if result.runs:
        return _write_campaign_report(result, Path(folder), settings)
    units = figures.Units.of(result)
    return _write_page(
        Path(folder),
        "heat.html",
        _drawings(lightened(result), units.field),
        summary=result.summary,
        details=[("The problem and the prior, as derived", result.summary["problem"]), ("All settings", settings)],
        units=units,
        headline=[(label, with_interval(values, unit, "±")) for label, values, unit in headline(result.summary)],
        verdict=verdict(result.summary) if result.summary.get("h_effective") else "",
        calibration=_calibration(result),
    )


def _write_campaign_report(result: BiotResult, folder: Path, settings: dict[str, Any]) -> Path:
    for name, run in result.runs.items():
        write_report(run, folder / "runs" / folder_name(name))
    return _write_page(
        folder,
        "campaign.html",
        {"runs": partial(figures.runs, result.summary)},
        summary=result.summary,
        details=[("All settings", settings)],
        verdict=verdict(result.summary),
        interval=partial(with_interval, sign="±"),
        link=lambda name: f"runs/{quote(folder_name(name))}/report.html",
        calibration=_calibration(result),
    )


def write_model_report(run: ModelRun, folder: Path, coordinate: tuple[str, Array] | None = None) -> Path:
    drawings: dict[str, Drawing] = {draw.__name__: partial(draw, run) for draw in (of_model.marginals, of_model.traces)}
    if len(run.names) > 1:
        drawings["pairs"] = partial(of_model.pairs, run)
    if len(run.priors) > of_model.MOST_MARGINALS:
        drawings["learned"] = partial(of_model.learned, run)
    if run.fit:
        drawings["fit"] = partial(of_model.fit, run, coordinate)
    most = {"marginals": of_model.MOST_MARGINALS, "paired": of_model.MOST_PAIRED, "traces": of_model.MOST_TRACES}
    details = [("The spec", run.summary["settings"])] if "settings" in run.summary else []
    return _write_page(
        folder, "model.html", drawings, summary=run.summary, details=details, most=most, digits=digits_of
    )


def _write_page(folder: Path, template: str, drawings: dict[str, Drawing], **content: Any) -> Path:
    with Helper() as helper:
        others = helper.begin(partial(_rendered, list(drawings.items())[1::2]))
        pictures = _rendered(list(drawings.items())[::2]) | others()
    for name, picture in pictures.items():
        with replacing(folder / "figures" / f"{name}.png") as scratch:
            scratch.write_bytes(picture)
    images = {name: base64.b64encode(picture).decode() for name, picture in pictures.items()}
    loader = jinja2.FunctionLoader(lambda name: files("pyro_dahmc.report").joinpath(name).read_text("utf-8"))
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = number
    write_text(folder / "report.html", environment.get_template(template).render(images=images, **content))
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
