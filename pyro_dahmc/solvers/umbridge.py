"""A model behind a UM-Bridge server, as a forward map."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyro_dahmc.errors import InputError, require
from pyro_dahmc.solvers.black_box import BlackBox
from pyro_dahmc.support.arrays import Array

_TRY_AGAIN = {408, 429, 502, 503, 504}


class UMBridge(BlackBox):
    """A UM-Bridge model as a forward map. Its input vectors, and its output vectors, are joined end to end.

    This speaks the protocol itself, since UM-Bridge's own client has no time-out.

    :param url: the server, such as ``"http://localhost:4242"``.
    :param name: the model's name on the server.
    :param config: passed to the model with every call.
    :param timeout: seconds to wait for an answer. A time-out is retried; it is never a rejection.
    """

    def __init__(
        self,
        url: str,
        name: str = "forward",
        *,
        config: Mapping[str, Any] | None = None,
        timeout: float = 60.0,
        retries: int = 3,
        retry_wait: float = 1.0,
    ) -> None:
        require(url.startswith(("http://", "https://")), f"The URL '{url}' must start with http:// or https://.")
        require(timeout > 0, "timeout must be positive.")
        client = _Client(url.rstrip("/"), name, dict(config or {}), timeout)
        super().__init__(client, retries=retries, retry_wait=retry_wait)


class _Client:
    def __init__(self, url: str, name: str, config: dict[str, Any], timeout: float) -> None:
        self.url, self.name, self.config, self.timeout = url, name, config, timeout
        self.input_sizes: list[int] = []

    def __call__(self, parameters: Array) -> Array:
        self.input_sizes = self.input_sizes or self._post("InputSizes")["inputSizes"]
        require(
            len(parameters) == sum(self.input_sizes),
            f"The UM-Bridge model '{self.name}' takes {sum(self.input_sizes)} parameters, but got {len(parameters)}.",
        )
        vectors = [part.tolist() for part in np.split(parameters, np.cumsum(self.input_sizes)[:-1])]
        return np.concatenate([np.array(part, float) for part in self._post("Evaluate", input=vectors)["output"]])

    def _post(self, route: str, **body: Any) -> Any:
        try:
            import requests
        except ImportError:
            raise InputError("UMBridge needs an extra: install the package as 'pyro_dahmc[umbridge]'.") from None
        try:
            request = {"name": self.name, "config": self.config, **body}
            response = requests.post(f"{self.url}/{route}", json=request, timeout=self.timeout)
        except requests.RequestException as error:
            raise ConnectionError(f"{self.url}: {type(error).__name__}") from error
        if response.status_code in _TRY_AGAIN:
            raise ConnectionError(f"{self.url}: HTTP {response.status_code}")
        if not response.ok:
            fault = InputError if response.status_code < 500 else RuntimeError
            raise fault(f"The UM-Bridge model '{self.name}' gave HTTP {response.status_code}: {response.text[:300]}")
        # UM-Bridge's Python server writes non-finite numbers as Python does, which is not JSON.
        return json.loads(re.sub(r"-?\b(nan|inf)\b", "NaN", response.text))
