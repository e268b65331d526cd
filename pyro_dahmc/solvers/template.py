"""A folder of input files with ``{{placeholders}}``, and filling a copy of it."""

import os
import re
import shutil
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pyro_dahmc.errors import InputError, require

_PLACEHOLDER = re.compile(rb"\{\{ *([A-Za-z_]\w*)(?:\[([-\d, ]+)\])? *(?::([^{}\r\n]*))?\}\}")
_LARGE = 2**20  # bytes, from which a file is linked and not copied
_AGE = 10**10  # nanoseconds by which a copy is older than the run, so that any clock shows a write

Stamp = tuple[int, int, int]


def names_in(text: bytes) -> set[str]:
    return {found[1].decode() for found in _PLACEHOLDER.finditer(text)}


def filled(text: bytes, values: Mapping[str, Any]) -> bytes:
    """As bytes, so that the encoding and the line ends stay as they are."""

    def value_of(found: re.Match[bytes]) -> bytes:
        name, index, style = ((part or b"").decode("latin-1") for part in found.groups())
        try:
            value = np.asarray(values[name])[tuple(int(number) for number in index.split(",") if index)]
            return "\n".join(" ".join(_written(x.item(), style) for x in row) for row in np.atleast_2d(value)).encode()
        except (IndexError, ValueError, AttributeError) as error:
            raise InputError(f"Cannot fill in {found[0].decode('latin-1')}: {error}.") from None

    return _PLACEHOLDER.sub(value_of, text)


def _written(value: Any, style: str) -> str:
    text, width = format(value, style), re.match(r"(?:.?[<>=^])?[-+ ]?#?(\d*)", style)
    if width and width[1] and len(text) > int(width[1]):
        raise ValueError(f"{text} is wider than its field, and would shift the next. Give it fewer digits")
    return text


def stamp_of(path: Path) -> Stamp | None:
    with suppress(OSError):
        found = path.stat()
        return found.st_ino, found.st_size, found.st_mtime_ns
    return None


class Template:
    """``texts`` are the files with placeholders, and ``others`` the rest."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser().absolute()
        require(
            self.folder.is_dir(), f"The template {folder} is not a folder. Name the one that holds the input files."
        )
        self.folders, self.texts, self.others = list[Path](), dict[Path, bytes](), list[Path]()
        for root, folders, files in os.walk(self.folder, followlinks=True):
            self.folders += [Path(root, name).relative_to(self.folder) for name in folders]
            for path in (Path(root, name) for name in sorted(files)):
                require(path.is_file(), f"{path} is a broken link, or no ordinary file. Remove it from the template.")
                with path.open("rb") as file:
                    start = file.read(8192)
                    text = b"" if b"\0" in start else start + file.read()
                if b"{{" in text and _PLACEHOLDER.search(text):
                    self.texts[path.relative_to(self.folder)] = text
                else:
                    self.others.append(path.relative_to(self.folder))
        self.rewritten: set[Path] = set()  # by the program, so that each run needs a copy of its own

    def lay_out(self, target: Path, values: Mapping[str, Any], shelf: Path) -> dict[Path, Stamp | None]:
        """Large files are linked to copies on ``shelf``, so that no program can write to the template itself."""
        for name in self.folders:
            (target / name).mkdir()
        for name, text in self.texts.items():
            (target / name).write_bytes(filled(text, values))
            _like(self.folder / name, target / name)
        for name in self.others:
            source, shared = self.folder / name, shelf / name
            if name not in self.rewritten and source.stat().st_size >= _LARGE:
                if not shared.exists():
                    shared.parent.mkdir(parents=True, exist_ok=True)
                    _like(source, shutil.copyfile(source, shared))
                with suppress(OSError):  # a file system without links
                    os.link(shared, target / name)
                    continue
            _like(source, shutil.copyfile(source, target / name))
        return {name: stamp_of(target / name) for name in (*self.texts, *self.others)}


def _like(source: Path, copy: Path) -> None:
    found = source.stat()
    copy.chmod(found.st_mode | 0o200)
    os.utime(copy, ns=(found.st_atime_ns, min(found.st_mtime_ns, time.time_ns() - _AGE)))
