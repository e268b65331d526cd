"""How a model is handed a solver's result: in its own shape and precision, or as the first release did."""

import math
from collections import namedtuple
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Convention(NamedTuple):
    flat: bool = False  # one vector
    cast: bool = False  # in the precision of the parameters
    rows: bool = False  # a lone matrix of parameters is a batch of vectors


OWN, FIRST_RELEASE = Convention(), Convention(True, True, True)
#: In order of preference.
CONVENTIONS = [
    Convention(flat, cast, rows) for rows in (True, False) for flat in (False, True) for cast in (False, True)
]


class Fields(dict[Any, Any]):
    """Stands for a dictionary, and for an object with attributes, such as SciPy's results."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


@cache
def _named_tuple(names: tuple[str, ...]) -> Any:
    return namedtuple("Result", names)


def unpack(structure: list[Any], values: Tensor, convention: Convention, precision: torch.dtype) -> Any:
    """The inverse of ``pack``, in tensors. ``precision`` is that of the parameters."""
    if convention.flat:
        return values.to(precision if convention.cast else torch.float64)
    used = 0

    def build(node: list[Any]) -> Any:
        nonlocal used
        match node:
            case ["array", shape, "complex128"]:
                start, used = used, used + 2 * math.prod(shape)
                return torch.complex(values[start:used:2], values[start + 1 : used : 2]).reshape(shape)
            case ["array", shape, dtype]:
                start, used = used, used + math.prod(shape)
                return values[start:used].reshape(shape).to(precision if convention.cast else getattr(torch, dtype))
            case ["dict", items]:
                return Fields({tuple(key) if isinstance(key, list) else key: build(child) for key, child in items})
            case ["tuple", children, names]:
                return _named_tuple(tuple(names))(*map(build, children)) if names else tuple(map(build, children))
            case ["list", children]:
                return list(map(build, children))
        return node[1]

    return build(structure)
