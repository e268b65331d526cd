"""From a body's material and size to the fin equation's coefficients, and from Bi back to h."""

from typing import NamedTuple

from pyro_dahmc.analysis.settings import BodySettings, ProblemSettings
from pyro_dahmc.errors import require


class Coefficients(NamedTuple):
    c0: float
    c1: float
    c2: float
    h_per_biot: float | None = None  # W/(m2 K)


def from_body(body: BodySettings, inner: float, outer: float) -> Coefficients:
    """Bi = h L^2 / (k V / A), where L is a disc's outermost radius, or the span of a rod's sensors.

    Multiplying the heat balance by L^2 / k keeps x in metres and t in seconds.
    """
    assert body.density and body.specific_heat and body.conductivity
    require(
        max(abs(inner), abs(outer)) <= 20,
        f"With a body the positions are metres, but they reach {outer:g}. Give data.positions in metres.",
    )
    if body.shape == "disc":
        assert body.thickness
        length, volume_per_area = outer, body.thickness / body.cooled_faces
    else:
        assert body.diameter
        length, volume_per_area = outer - inner, body.diameter / 4
    c0 = body.density * body.specific_heat * length**2 / body.conductivity
    c2 = length**2 if body.shape == "disc" else 0.0
    return Coefficients(c0, length**2, c2, body.conductivity * volume_per_area / length**2)


def as_given(problem: ProblemSettings) -> Coefficients:
    require(
        problem.c0 is not None,
        "The fin equation's coefficients are not known. Describe the rig with rig=FILE, or set problem.c0.",
    )
    assert problem.c0 is not None
    c1 = problem.c1 or 1.0
    return Coefficients(problem.c0, c1, c1 if problem.c2 is None else problem.c2)
