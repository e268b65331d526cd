import copy

import pytest
import torch

from pyro_dahmc.surrogates.soap import Soap


def descend(layer, optimiser, rates):
    """Least squares with inputs that are badly scaled, and not along the axes."""
    seeded = torch.Generator().manual_seed(0)
    turn = torch.linalg.qr(torch.randn(8, 8, generator=seeded))[0]
    inputs = torch.randn(64, 8, generator=seeded) * torch.logspace(0, -2, 8) @ turn
    inputs, wanted = inputs.to(layer.weight), inputs @ torch.randn(8, 3, generator=seeded)
    for rate in rates:
        optimiser.param_groups[0]["lr"] = rate
        layer.zero_grad()
        loss = ((layer(inputs) - wanted) ** 2).mean()
        loss.backward()
        optimiser.step()
    return loss.item()


def test_it_beats_adam_on_a_badly_scaled_problem():
    layers, rates = [torch.nn.Linear(8, 3) for _ in range(2)], torch.linspace(0.05, 0, 300).tolist()
    soap = descend(layers[0], Soap(layers[0].parameters()), rates)
    assert soap < descend(layers[1], torch.optim.Adam(layers[1].parameters()), rates) / 10


@pytest.mark.parametrize("first_release", [False, True])
def test_a_restored_optimiser_goes_on_alike(first_release):
    layer = torch.nn.Linear(8, 3).double()
    optimiser = Soap(layer.parameters())
    descend(layer, optimiser, [0.01] * 25)
    twin, saved = copy.deepcopy((layer, optimiser.state_dict()))
    for state in saved["state"].values() if first_release else ():
        mean = state.pop("mean")
        state["exp_avg"] = state["Q"][0] @ mean @ state["Q"][1].T if "Q" in state else mean
    restored = Soap(twin.parameters())
    restored.load_state_dict(saved)
    descend(layer, optimiser, [0.01] * 10)
    descend(twin, restored, [0.01] * 10)
    torch.testing.assert_close(twin.weight, layer.weight, rtol=0, atol=1e-4 * first_release)
