"""A model behind a UM-Bridge server, as a forward map."""

import json
import re
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from pyro_dahmc.errors import InputError, SolverFailure, require
from pyro_dahmc.solvers.black_box import BlackBox
from pyro_dahmc.solvers.solve_clock import SolveClock
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.trees import leaves

_TRY_AGAIN = {408, 429, 502, 503, 504}


class UMBridge(BlackBox):
    """A UM-Bridge model as a forward map. Its input vectors, and its output vectors, are joined end to end.

    This speaks the protocol itself, since UM-Bridge's own client has no time-out.

    :param url: the server, such as ``"http://localhost:4242"``.
    :param name: the model's name on the server.
    :param config: passed to the model with every call.
    :param workers: how many requests are under way at once.
    :param timeout: seconds for one solve, without its wait behind our other requests. A time-out is retried.
    """

    def __init__(
        self,
        url: str,
        name: str = "forward",
        *,
        config: Mapping[str, Any] | None = None,
        workers: int = 1,
        timeout: float = 60.0,
        retries: int = 3,
        retry_wait: float = 1.0,
    ) -> None:
        require(url.startswith(("http://", "https://")), f"The URL '{url}' must start with http:// or https://.")
        require(timeout > 0, "timeout must be positive.")
        client = _Client(url.rstrip("/"), name, dict(config or {}), SolveClock(timeout, workers))
        super().__init__(client, workers=workers, retries=retries, retry_wait=retry_wait)
        self.dispatcher.placement = self.dispatcher.placement._replace(in_threads=True)


class _Client:
    def __init__(self, url: str, name: str, config: dict[str, Any], clock: SolveClock) -> None:
        self.url, self.name, self.config, self.clock = url, name, config, clock
        try:
            json.dumps(config, default=_plain)
        except (TypeError, ValueError) as error:
            raise InputError(f"config must hold what JSON can carry: {error}.") from None
        self.input_sizes: list[int] = []

    def __call__(self, *args: Any) -> Array:
        parameters = np.concatenate([np.ravel(leaf) for leaf in leaves(args)]).astype(float)
        if not self.input_sizes:
            version = self._send("Info").get("protocolVersion")
            require(version == 1, f"The server at {self.url} speaks UM-Bridge {version}, but only 1.0 is supported.")
            self.input_sizes = self._send("InputSizes")["inputSizes"]
        if not np.isfinite(parameters).all():  # JSON cannot carry them
            raise SolverFailure
        require(
            len(parameters) == sum(self.input_sizes),
            f"The UM-Bridge model '{self.name}' takes {sum(self.input_sizes)} parameters, but got {len(parameters)}.",
        )
        vectors = [part.tolist() for part in np.split(parameters, np.cumsum(self.input_sizes)[:-1])]
        return np.concatenate([np.array(part, float) for part in self._send("Evaluate", input=vectors)["output"]])

    def _send(self, route: str, **body: Any) -> Any:
        try:
            import requests
        except ImportError:
            raise InputError("UMBridge needs an extra: install the package as 'pyro_dahmc[umbridge]'.") from None
        # As Python writes it, with Infinity, which UM-Bridge's Python server reads and requests' own encoder refuses.
        text = json.dumps({"name": self.name, "config": self.config, **body}, default=_plain)
        method, content = ("GET", None) if route == "Info" else ("POST", text)
        longest = 2 * (self.clock.timeout or 0) * self.clock.workers  # only so that an abandoned request ends
        options: Any = {"data": content, "headers": {"Content-Type": "application/json"}, "timeout": longest}
        future = _in_background(partial(requests.request, method, f"{self.url}/{route}", **options))
        if not self.clock.finishes(future):
            raise TimeoutError(f"{self.url}: Timeout")
        try:
            response = future.result()
        except requests.RequestException as error:
            raise ConnectionError(f"{self.url}: {type(error).__name__}") from error
        if response.status_code in _TRY_AGAIN:
            raise ConnectionError(f"{self.url}: HTTP {response.status_code}")
        if not response.ok:
            fault = InputError if response.status_code < 500 else RuntimeError
            raise fault(f"The UM-Bridge model '{self.name}' gave HTTP {response.status_code}: {response.text[:300]}")
        # UM-Bridge's Python server writes non-finite numbers as Python does, which is not JSON.
        return json.loads(re.sub(r"-?\b(nan|inf)\b", "NaN", response.text))


def _plain(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"a {type(value).__name__} is no number, text, list or dictionary")
    return value.tolist()


def _in_background(work: Callable[[], Any]) -> Future[Any]:
    """In a thread that does not keep the program from ending."""
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
