"""A run's own solves, each saved as it returns, so that a kill loses only those under way."""

import base64
import json
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pyro_dahmc.errors import require
from pyro_dahmc.solvers.answers import Answer
from pyro_dahmc.solvers.solve_store import SolveStore


class SolveLog:
    """The part ``name`` of a checkpoint. A solve of under ``least_seconds`` is cheaper to repeat than to keep."""

    def __init__(self, folder: Path | None = None, name: str = "", least_seconds: float = 0.0) -> None:
        self.store, self.least_seconds = folder and SolveStore(folder / f"{name}-solves.sqlite"), least_seconds
        self.memory = False  # also answer from what it is given, not only from what its file held
        self.answers = dict(_text_log(folder / f"{name}-solves.log")) if folder else {}
        if self.store and self.store.path.exists():
            self.answers |= self.store.answers()

    @property
    def active(self) -> bool:
        return self.memory or self.store is not None

    def add(self, key: str, answer: Answer | None, seconds: float) -> None:
        if self.memory:
            self.answers[key] = answer
        if self.store and seconds >= self.least_seconds:
            self.store.add(key, "", np.zeros(0), answer, seconds)


def _text_log(path: Path) -> Iterator[tuple[str, Answer | None]]:
    """Checkpoints of format version 2 kept a line for each solve."""
    for line in path.read_bytes().splitlines() if path.exists() else ():
        checksum, _, text = line.partition(b" ")
        if text and checksum == b"%08x" % zlib.crc32(text):  # a line that a kill tore is solved again
            entry = json.loads(text)
            require(entry["format_version"] == 1, f"{path} has a later format: upgrade pyro_dahmc to read it.")
            values = np.frombuffer(base64.b64decode(entry["values"]), "<f8")
            yield entry["key"], entry["structure"] and Answer(entry["structure"], values)
