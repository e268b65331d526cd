"""A prior from text such as ``LogNormal(-20, 2)``. The text is parsed, and never evaluated."""

import ast
import difflib
import inspect
import math
from typing import Any

import pyro.distributions as dist
import torch

from pyro_dahmc.errors import InputError, require
from pyro_dahmc.support.tensors import to_tensor

_NAMES = [name for name in torch.distributions.__all__ if hasattr(getattr(dist, name, None), "log_prob")]


def number_in(value: Any) -> float | None:
    try:
        return None if isinstance(value, bool) or not math.isfinite(float(value)) else float(value)
    except (TypeError, ValueError):
        return None


def parse_prior(text: Any, setting: str) -> Any:
    usage = f"{setting} is '{text}', but must be a number or a distribution of numbers, such as LogNormal(0, 1)."
    try:
        call = ast.parse(str(text).strip().replace("\u2212", "-"), mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
            raise InputError(usage)
        args, kwargs = list(map(_literal, call.args)), {str(word.arg): _literal(word.value) for word in call.keywords}
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise InputError(usage) from None
    if (name := call.func.id) not in _NAMES:
        close = difflib.get_close_matches(name, _NAMES, 1) or ["Normal, LogNormal or Uniform"]
        raise InputError(f"{setting} names '{name}', which is no distribution of torch. Did you mean {close[0]}?")
    kind = getattr(dist, name)
    wanted = [key for key in inspect.signature(getattr(torch.distributions, name)).parameters if key != "validate_args"]
    try:
        prior = kind(*args, **kwargs, validate_args=True)
    except (TypeError, ValueError, RuntimeError, AttributeError, IndexError) as error:
        cause = (
            str(error).splitlines()[0].split(" (Tensor")[0] if isinstance(error, ValueError) else "Check their number"
        )
        raise InputError(f"{setting} is '{text}', but {name} needs valid {', '.join(wanted)}. {cause}.") from None
    require(
        not prior.support.is_discrete and not prior.shape(),
        f"{setting} must be a distribution of one continuous value.",
    )
    return prior


def _literal(node: ast.expr) -> torch.Tensor:
    if (number := number_in(ast.literal_eval(node))) is None:
        raise ValueError
    return to_tensor(number)
