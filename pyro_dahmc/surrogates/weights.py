"""A trained surrogate of any kind and any format version, from its weights alone."""

from torch import Tensor, nn

from pyro_dahmc.support.tensors import to_array
from pyro_dahmc.surrogates.gaussian_process import GaussianProcess
from pyro_dahmc.surrogates.groups import SideBySide
from pyro_dahmc.surrogates.network import ResidualNetwork
from pyro_dahmc.surrogates.warp import Warp, Warped


def from_weights(weights: dict[str, Tensor]) -> nn.Module:
    def within(prefix: str) -> dict[str, Tensor]:
        return {name.removeprefix(prefix): value for name, value in weights.items() if name.startswith(prefix)}

    if "order" in weights:
        inputs = [weights[f"inputs{number}"].numpy() for number in range(len(within("inputs")))]
        parts = [from_weights(within(f"parts.{number}.")) for number in range(len(inputs))]
        return SideBySide(parts, inputs, weights["order"].numpy())
    if "warp.centre" in weights:
        warp = Warp(**{name: to_array(value) for name, value in within("warp.").items()})
        return Warped(warp, from_weights(within("network.")))
    if "points" in weights:
        return GaussianProcess(**{name: to_array(value) for name, value in weights.items()})
    return ResidualNetwork.from_weights(weights)
