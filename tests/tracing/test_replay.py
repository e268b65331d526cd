"""A trace gives the function's own values and gradients, for any batch, or is not used."""

from functools import cache, partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_dahmc.kernels.potentials import energy_or_nan, with_gradient
from pyro_dahmc.tracing.batched_function import BatchedFunction

MATRIX = torch.from_numpy(np.random.default_rng(0).standard_normal((3, 3)))
NETWORK = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.SiLU(), torch.nn.Linear(4, 2), torch.nn.Tanh())


def written_in_place(x):
    out = x.new_zeros(2, 3)
    row = out[1]
    out[0] = x.exp()
    out[:, 1] += x[0] * x[2]
    out[[1], [2]] = x[1]
    return (row * x).sum() + out.T[2].square().sum()


FUNCTIONS = {
    "arithmetic": lambda x: (1 - x / (2 + x**2)).exp().log1p().sum() + x.abs().sqrt().mean(),
    "views": lambda x: (x[1:, None] * x[None, ::2]).T.flip(0).reshape(-1)[[0, 3]].prod(),
    "joins": lambda x: (torch.stack([x, MATRIX[0], x.sin()], -1) @ torch.cat([x[:2], MATRIX[0, :1]])).sum(),
    "products": lambda x: x @ MATRIX @ x + (MATRIX @ x).logsumexp(0) + x.cumsum(0).max(),
    "network": lambda x: NETWORK(x.float()).sum().double(),
    "choices": lambda x: torch.where(x > 0, x.clamp(max=0.5), torch.nn.functional.softplus(x)).sum(),
    "in place": written_in_place,
    "factorisation": lambda x: torch.linalg.cholesky(torch.diag(x + 1)).sum(),
}


def batched(function, **options):
    examples = np.random.default_rng(1).standard_normal((4, 3))
    return BatchedFunction(with_gradient(partial(energy_or_nan, function)), [examples], torch.device("cpu"), **options)


@cache
def traced(name):
    return batched(FUNCTIONS[name])


@pytest.mark.parametrize("name", FUNCTIONS)
@given(st.integers(0, 1000), st.integers(1, 5))
def test_a_trace_equals_its_function(name, seed, count):
    function, points = traced(name), 2 * np.random.default_rng(seed).standard_normal((count, 3))
    assert function.traced
    for point, energy, gradient in zip(points, *function(points), strict=True):
        wanted = function.function(torch.from_numpy(point))
        np.testing.assert_allclose(energy, wanted[0], rtol=1e-5, atol=1e-6)
        if np.isfinite(energy):
            np.testing.assert_allclose(gradient, wanted[1], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.sum() * (1 if x[0] < 50 else 2),
        lambda x: x.sum() * (1 + (x.detach().numpy()[0] >= 50)),
        lambda x: x.sum() * (1 + (x.tolist()[0] >= 50)),
        lambda x: x.sum() * (1 + len(x[x >= 50])),
        lambda x: x.sum() * (1 + (torch.tensor([x[0].detach()]) >= 50).sum()),
    ],
)
def test_a_branch_that_no_check_reaches_is_not_frozen(function, caplog):
    function = batched(function, note="Not traced: {}.")
    assert not function.traced and "Not traced" in caplog.text
    assert function(np.array([[60.0, 0, 0]]))[0] == 120
