"""Crossing between the samplers' flat NumPy arrays and Pyro's dictionaries of tensors."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_dahmc.errors import require
from pyro_dahmc.support.arrays import Array

CPU = torch.device("cpu")
_DEVICES_USED: set[torch.device] = set()


def require_float64(device: torch.device) -> None:
    require(
        device.type != "mps",
        "Apple's MPS device has no float64, which energies need. Keep the model and the surrogate on the CPU; "
        "a solver may still use MPS inside.",
    )


def to_array(tensor: Tensor) -> Array:
    return tensor.detach().cpu().double().numpy()


def to_tensor(array: Any, device: torch.device = CPU, dtype: torch.dtype = torch.float64) -> Tensor:
    """Copy ``array``, whatever torch's default device and precision are."""
    if device != CPU:
        require_float64(device)
        _DEVICES_USED.add(device)
    return torch.from_numpy(np.array(array, dtype=np.float64)).to(device, dtype)


class Layout:
    """Where each site lies in a flat vector: sorted by name, as in Pyro's mass matrix."""

    def __init__(self, prototype: Mapping[str, Tensor]) -> None:
        self.shapes = {name: prototype[name].shape for name in sorted(prototype)}
        self.dtypes = {name: value.dtype for name, value in prototype.items()}
        self.device = next(iter(prototype.values())).device
        require_float64(self.device)
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, shape in self.shapes.items():
            self.slices[name] = slice(self.size, self.size + shape.numel())
            self.size += shape.numel()

    def indices(self, names: tuple[str, ...]) -> Array:
        return np.concatenate([np.arange(self.size)[self.slices[name]] for name in names])

    def flatten(self, sites: Mapping[str, Tensor]) -> Array:
        return np.concatenate([to_array(sites[name]).ravel() for name in self.shapes])

    def unflatten(self, flat: Tensor) -> dict[str, Tensor]:
        """Split ``(..., size)`` into sites, each in its own precision."""
        return {
            name: flat[..., self.slices[name]].reshape(flat.shape[:-1] + shape).to(self.dtypes[name])
            for name, shape in self.shapes.items()
        }

    def sites(self, flat: Array) -> dict[str, Tensor]:
        """As :meth:`unflatten`, from an array. Slicing in NumPy is several times cheaper."""
        return {
            name: torch.from_numpy(flat[..., self.slices[name]].reshape((*flat.shape[:-1], *shape)).copy()).to(
                self.device, self.dtypes[name]
            )
            for name, shape in self.shapes.items()
        }


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch on every device that is in use, and leave its random state as it was."""
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices=list(devices), device_type="cuda"):
        torch.default_generator.manual_seed(seed)
        if devices:
            torch.cuda.manual_seed_all(seed)
        yield


def safe_to_fork() -> bool:
    """A GPU's context, and the threads that autograd starts for any device, do not survive a fork."""
    return not torch.cuda.is_initialized() and not _DEVICES_USED
