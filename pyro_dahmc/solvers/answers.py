"""A solver's result as one vector and a description of its structure. Workers import this, so it needs no torch."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from pyro_dahmc.errors import require
from pyro_dahmc.support.arrays import Array


class Answer(NamedTuple):
    """``structure`` is plain JSON: lists that begin with ``array``, ``dict``, ``tuple``, ``list`` or ``fixed``."""

    structure: list[Any]
    values: Array


def pack(result: Any) -> Answer:
    require(result is not None, "The solver returned None. Return its predictions, or raise SolverFailure.")
    parts: list[Array] = []
    structure = _describe(result, parts, counts=True)
    require(parts, f"The solver returned a {type(result).__name__} with no numbers in it. Return its predictions.")
    return Answer(structure, np.concatenate(parts))


def _describe(node: Any, parts: list[Array], counts: bool = False) -> list[Any]:
    """A lone integer among other results is a count of steps or a status, unless it ``counts`` as a prediction."""
    if is_dataclass(node) or isinstance(node, SimpleNamespace):
        node = vars(node)
    if isinstance(node, Mapping):
        return ["dict", [[key, _describe(value, parts)] for key, value in node.items()]]
    if isinstance(node, tuple):
        numbers = counts and all(isinstance(child, int | float) for child in node)
        return ["tuple", [_describe(child, parts, numbers) for child in node], list(getattr(node, "_fields", ()))]
    array = _as_array(node) if counts or not isinstance(node, int | np.integer | np.bool_) else None
    if array is not None:
        parts.append(
            array.astype(complex).ravel().view(float) if array.dtype.kind == "c" else array.astype(float).ravel()
        )
        return [
            "array",
            list(array.shape),
            "complex128" if array.dtype.kind == "c" else "float32" if array.dtype == np.float32 else "float64",
        ]
    if isinstance(node, list):
        return ["list", [_describe(child, parts) for child in node]]
    return ["fixed", node.item() if isinstance(node, np.generic) else node if isinstance(node, int | str) else None]


def _as_array(node: Any) -> Array | None:
    if hasattr(node, "detach"):
        return node.detach().cpu().numpy()
    with suppress(ValueError, TypeError, RuntimeError):
        array = np.asarray(node)
        return array if array.dtype.kind in "biufc" else None
    return None


def shapes_in(structure: list[Any]) -> list[tuple[int, ...]]:
    match structure:
        case ["array", shape, _]:
            return [tuple(shape)]
        case ["dict", items]:
            return [shape for _, child in items for shape in shapes_in(child)]
        case ["tuple" | "list", children, *_]:
            return [shape for child in children for shape in shapes_in(child)]
    return []


def require_same_size(answer: Answer, earlier: int) -> None:
    require(
        answer.values.size == earlier,
        f"The solver returned {answer.values.size} values after returning {earlier}. "
        "If it stopped early, raise SolverFailure.",
    )
