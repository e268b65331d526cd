"""An executable that reads and writes files, as a solver. Workers import this, so it needs no torch."""

import json
import logging
import os
import shutil
import signal
import subprocess
import tempfile
import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pyro_dahmc.errors import InputError, SolverFailure, require
from pyro_dahmc.solvers.answers import pack
from pyro_dahmc.solvers.local_worker import in_worker
from pyro_dahmc.solvers.template import Stamp, Template, filled, names_in, stamp_of
from pyro_dahmc.support.files import write_json

_LOG = logging.getLogger("pyro_dahmc")
_STREAMS = "program.stdout", "program.stderr"
_KEPT_FAILURES = 3
_TAIL = 15, 4000  # lines, and bytes


class Program:
    """A solver that is an executable. Call it with keywords: ``program(height=height, rate=rate)``.

    Each call copies ``template`` to a fresh folder, replaces every ``{{name}}`` in its text files, runs ``command``
    there, and returns ``read(folder)``. Numbers are written at full precision. ``{{name:12.5e}}`` takes a Python
    format, and ``{{name[0]}}`` one entry of an array. The program's own output is in ``program.stdout`` and
    ``program.stderr`` there.

    A call whose exit status is not 0, or whose results cannot be read, raises :class:`~pyro_dahmc.SolverFailure`; the
    very first raises :class:`~pyro_dahmc.InputError`. For workers or a time-out, wrap the program in a
    :class:`~pyro_dahmc.BlackBox`.

    :param command: the executable and its arguments, which may hold placeholders too. No shell reads them.
    :param template: the folder of input files.
    :param read: from the :class:`~pathlib.Path` of a finished call's folder to the predictions.
    :param failures: where the first three failed folders are kept; by default a new temporary folder.
    """

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        template: str | os.PathLike[str],
        read: Callable[[Path], Any],
        *,
        failures: str | os.PathLike[str] | None = None,
    ) -> None:
        require(
            isinstance(command, list | tuple) and command,
            "command must be a list, such as ['solver', '-i', 'input.txt']: no shell splits it.",
        )
        require(callable(read), "read must be a function from a folder to the predictions.")
        self.template, self.read = Template(template), read
        self.command = [_located(str(command[0]), self.template.folder), *map(str, command[1:])]
        texts = {str(name): text for name, text in self.template.texts.items()}
        texts["the command"] = " ".join(self.command[1:]).encode()
        self.placeholders = {name: where for where, text in texts.items() for name in names_in(text)}
        # All processes share this folder, and its maker removes it, even after a worker was killed.
        self._scratch = Path(tempfile.mkdtemp(prefix="pyro-dahmc-program-"))
        self.failures = Path(failures or f"{self._scratch}-failures").absolute()
        weakref.finalize(self, _remove, self._scratch, os.getpid())

    def check(self, names: Any) -> None:
        for name in sorted(self.placeholders.keys() - set(names)):
            raise InputError(
                f"{self.placeholders[name]} has the placeholder {{{{{name}}}}}, but there is no such parameter, "
                f"only {sorted(names)}. Add the parameter, or correct the name."
            )
        for name in sorted(set(names) - self.placeholders.keys()):
            raise InputError(
                f"The parameter '{name}' is in no file of {self.template.folder}, so it could have no effect. "
                f"Write {{{{{name}}}}} where its value belongs, or leave it out."
            )

    def __call__(self, /, *unnamed: Any, **values: Any) -> Any:
        require(not unnamed, f"A Program takes its parameters by keyword: {sorted(self.placeholders)}.")
        self.check(values)
        values = {name: value.detach().cpu() if hasattr(value, "detach") else value for name, value in values.items()}
        shelf = self._scratch / f"shelf-{os.getpid()}-{threading.get_ident()}"
        self._scratch.mkdir(parents=True, exist_ok=True)  # on another host it is new
        folder = Path(tempfile.mkdtemp(dir=self._scratch))
        try:
            before = self.template.lay_out(folder, values, shelf)
            status = self._run(folder, values)
            untouched = self._untouched(folder, before, shelf)
            try:
                if status:
                    raise SolverFailure(f"it ended with status {status}")
                return self._result(folder, before, untouched)
            except Exception as error:  # whatever a user's reader raises for a missing or broken file
                raise self._failure(folder, error, values) from error
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def _run(self, folder: Path, values: Mapping[str, Any]) -> int:
        command = [self.command[0], *(filled(part.encode(), values).decode() for part in self.command[1:])]
        command[0] = str(folder / command[0])
        # A local worker's whole group is ended at a time-out, so there the program stays in it.
        own_group = hasattr(os, "killpg") and not in_worker()
        with (folder / _STREAMS[0]).open("wb") as output, (folder / _STREAMS[1]).open("wb") as errors:
            try:
                process = subprocess.Popen(
                    command, cwd=folder, stdin=subprocess.DEVNULL, stdout=output, stderr=errors,
                    start_new_session=own_group,
                )  # fmt: skip
            except OSError as error:
                raise InputError(
                    f"Cannot run {self.command[0]}: {error.strerror}. Check that it runs by hand."
                ) from None
        try:
            return process.wait()
        except BaseException:
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL) if own_group else process.kill()
            process.wait()
            raise

    def _untouched(self, folder: Path, before: dict[Path, Stamp | None], shelf: Path) -> set[Path]:
        untouched = {name for name, stamp in before.items() if stamp_of(folder / name) == stamp}
        for name in before.keys() - untouched:
            self.template.rewritten.add(name)
            (shelf / name).unlink(missing_ok=True)
        return untouched

    def _result(self, folder: Path, before: dict[Path, Stamp | None], untouched: set[Path]) -> Any:
        """The first call that works shows which of the template's files are old results."""
        record = self._scratch / "outputs.json"
        if record.exists():
            for name in untouched.intersection(map(Path, json.loads(record.read_text("utf-8")))):
                (folder / name).unlink()
            return self.read(folder)
        result = self.read(folder)
        if untouched.difference(self.template.texts) and self._needs_no_output(folder, untouched, result):
            raise SolverFailure("it wrote no result: what was read is an old file from the template")
        write_json(self._scratch / f"{threading.get_ident()}-{os.getpid()}", [*map(str, before.keys() - untouched)])
        (self._scratch / f"{threading.get_ident()}-{os.getpid()}").replace(record)
        return result

    def _needs_no_output(self, folder: Path, untouched: set[Path], result: Any) -> bool:
        with tempfile.TemporaryDirectory(dir=self._scratch) as bare, suppress(Exception):
            for name in untouched.difference(self.template.texts):
                (bare / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(folder / name, bare / name)
            return np.array_equal(pack(self.read(Path(bare))).values, pack(result).values, equal_nan=True)
        return False

    def _failure(self, folder: Path, error: Exception, values: Mapping[str, Any]) -> Exception:
        own = isinstance(error, SolverFailure | InputError)
        cause = str(error).rstrip(".") if own else f"its results cannot be read ({type(error).__name__}: {error})"
        given = ", ".join(f"{name}={np.asarray(value).tolist()}" for name, value in values.items())[:500]
        tail, kept = "\n".join(filter(None, (_tail(folder / name) for name in _STREAMS))), self._keep(folder)
        message = f"{Path(self.command[0]).name} failed for {given}: {cause.replace(str(folder) + os.sep, '')}."
        message += f" Its folder is kept as {kept}." if kept else f" Earlier failures are kept in {self.failures}."
        if not (self._scratch / "outputs.json").exists():
            return InputError(
                f"In its first call, {message} " + (f"Its output ends:\n{tail}" if tail else "It printed nothing.")
            )
        if kept:
            _LOG.warning("%s The posterior leaves such parameters out.", message)
        return SolverFailure(message)

    def _keep(self, folder: Path) -> Path | None:
        for number in range(1, _KEPT_FAILURES + 1):
            with suppress(OSError):
                (kept := self.failures / str(number)).mkdir(parents=True)
                for path in folder.iterdir():
                    shutil.move(path, kept)
                return kept
        return None


def _located(executable: str, template: Path) -> str:
    """A file of the template keeps its relative path, so that the filled copy is run."""
    if not os.path.isabs(executable) and (template / executable).is_file() and ".." not in Path(executable).parts:
        require(
            os.access(template / executable, os.X_OK), f"{template / executable} is not executable. Run chmod +x on it."
        )
        return executable
    found = shutil.which(executable) or shutil.which(template / executable)
    require(found, f"There is no executable '{executable}' on the PATH or in {template}. Install it, or give its path.")
    return os.path.abspath(str(found))


def _tail(path: Path) -> str:
    with suppress(OSError), path.open("rb") as file:
        file.seek(max(path.stat().st_size - _TAIL[1], 0))
        return "\n".join(file.read().decode(errors="replace").rstrip().splitlines()[-_TAIL[0] :])
    return ""


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
