"""Answers, each appended to a file as its solve returns, so that a kill loses only the solves under way."""

import base64
import json
import zlib
from pathlib import Path

import numpy as np

from pyro_dahmc.errors import require
from pyro_dahmc.solvers.answers import Answer

_FORMAT_VERSION = 1


class SolveLog:
    """A solve of under ``least_seconds`` is cheaper to repeat than to keep."""

    def __init__(self, path: Path | None = None, least_seconds: float = 0.0) -> None:
        self.path, self.least_seconds = path, least_seconds
        self.memory = False  # also answer from what it is given, not only from what its file held
        self.answers: dict[str, Answer | None] = {}
        for line in path.read_bytes().splitlines() if path and path.exists() else ():
            checksum, _, text = line.partition(b" ")
            if text and checksum == b"%08x" % zlib.crc32(text):  # a line that a kill tore is solved again
                entry = json.loads(text)
                version = entry["format_version"]
                require(
                    version <= _FORMAT_VERSION, f"{path} has format version {version}: upgrade pyro_dahmc to read it."
                )
                values = np.frombuffer(base64.b64decode(entry["values"]), "<f8")
                self.answers[entry["key"]] = entry["structure"] and Answer(entry["structure"], values)

    @property
    def active(self) -> bool:
        return self.memory or self.path is not None

    def add(self, key: str, answer: Answer | None, seconds: float) -> None:
        if self.memory:
            self.answers[key] = answer
        if self.path is None or seconds < self.least_seconds:
            return
        values = base64.b64encode(answer.values.astype("<f8").tobytes() if answer else b"").decode()
        entry = {
            "format_version": _FORMAT_VERSION,
            "key": key,
            "structure": answer and answer.structure,
            "values": values,
        }
        text = json.dumps(entry, default=str).encode()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("ab", buffering=0) as file:
            file.write(b"\n%08x %s" % (zlib.crc32(text), text))
