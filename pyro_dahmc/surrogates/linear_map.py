"""A forward map that is linear."""

from typing import Any

from torch import Tensor, nn

from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import to_array, to_tensor


class LinearMap(nn.Module):
    """The linearisation of a forward map at ``centre``. ``slope`` is the transposed Jacobian, ``(P, N)``."""

    takes_batches = True
    centre: Tensor
    value: Tensor
    slope: Tensor

    def __init__(self, centre: Array, value: Array, slope: Array) -> None:
        super().__init__()
        for name, array in ("centre", centre), ("value", value), ("slope", slope):
            self.register_buffer(name, to_tensor(array))

    def forward(self, parameters: Tensor) -> Tensor:
        offset = parameters.to(self.centre) - self.centre
        return (self.value + offset @ self.slope).to(parameters)

    def arrays(self) -> tuple[Array, Array, Array]:
        return to_array(self.centre), to_array(self.value), to_array(self.slope)

    def array_adjoint(self) -> Any:
        centre, value, slope = self.arrays()
        return lambda parameters: (value + (parameters - centre) @ slope, slope.__matmul__)
