"""The array type, for modules that must not import torch."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
