"""A folder in which each stage of a run keeps what it needs to carry on."""

import json
import time
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from pyro_dahmc.errors import require
from pyro_dahmc.support.archive import read_archive, write_archive
from pyro_dahmc.support.files import try_lock, unlock

_SUFFIX = ".safetensors"


class Checkpoint:
    """Where a run is saved as it goes.

    :param folder: the folder to write; ``None`` saves nothing.
    :param resume: carry on from what the folder holds, if anything. Otherwise a used folder is refused.
    :param every: seconds between saves.
    """

    def __init__(self, folder: str | Path | None, resume: bool = False, every: float = 3.0) -> None:
        self.folder = None if folder is None else Path(folder).absolute()
        self.every = every
        self._saved_at = time.monotonic()
        self._resume, self._used = resume, set[str]()
        if self.folder is not None:
            require(not self.folder.is_file(), f"The checkpoint {folder} is a file: name a folder.")
            require(
                resume or not any(self.folder.glob(f"*{_SUFFIX}")),
                f"{folder} holds the checkpoint of an earlier run. Set resume to carry on, or choose another folder.",
            )

    def _path(self, part: str) -> Path:
        assert self.folder is not None
        return self.folder / (part + _SUFFIX)

    def within(self, name: str) -> "Checkpoint":
        """For a run that is part of this one."""
        return Checkpoint(self.folder and self.folder / name, self._resume, self.every)

    def has(self, part: str) -> bool:
        return self.folder is not None and self._path(part).exists()

    def due(self) -> bool:
        return self.folder is not None and time.monotonic() - self._saved_at >= self.every

    def load(self, part: str) -> Any:
        return read_archive(self._path(part), "checkpoint", f"Restore it, or delete {self.folder} to start afresh.")

    def save(self, part: str, tree: Any) -> None:
        if self.folder is not None:
            write_archive(self._path(part), "checkpoint", tree)
            self._saved_at = time.monotonic()

    def remember(self, part: str, compute: Callable[[], Any]) -> Any:
        """What ``part`` holds; the first time, what ``compute`` returns."""
        if self.has(part):
            return self.load(part)
        value = compute()
        self.save(part, value)
        return value

    def claim(self, part: str, identity: Mapping[str, Any], free: Collection[str] = ()) -> None:
        """Record what the run depends on; refuse, by name, whatever differs from an earlier record."""
        identity = json.loads(json.dumps(identity))
        if not self.has(part):
            self.save(part, identity)
            return
        # Settings that a later release adds are not in an older record, and do not count as changed.
        changes = [
            f"{name} was {old!r} and is now {identity.get(name)!r}" if len(repr(old)) < 60 else f"{name} changed"
            for name, old in self.load(part).items()
            if name not in free and identity.get(name) != old
        ]
        require(not changes, self.refusal("; ".join(changes)))

    def reserve(self, prefix: str, number: int) -> int:
        """The first number from ``number`` on that no other process is using, nor, unless resuming, has used."""
        while self.folder is not None:
            name = f"{prefix}-{number}"
            if (self._resume or name in self._used or not self.has(f"{name}-settings")) and try_lock(
                self.folder / f".{name}.lock"
            ):
                self._used.add(name)
                break
            number += 1
        return number

    def release(self, name: str) -> None:
        if self.folder is not None:
            unlock(self.folder / f".{name}.lock")

    def refusal(self, reason: str) -> str:
        return f"Cannot resume from {self.folder}: {reason}. Undo the change, or choose another folder."
