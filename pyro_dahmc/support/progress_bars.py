"""Progress: a bar in a terminal or a notebook, and a line now and then in a log."""

import math
import sys
import threading
import time
from collections.abc import Iterable
from typing import Any, Self

from tqdm import auto, std

_LINE_EVERY = 8.0  # seconds; so there are never ten without a sign of life


class _Lines(std.tqdm):
    """``summarises`` adds a line at the end, however quickly that comes."""

    summarises = False

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None:
            print(self, file=self.fp, flush=True)
        return False  # so there is no bar to wipe

    def close(self) -> None:
        if self.summarises and not self.disable:
            self.display()
        super().close()


def _redraws() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel") or sys.stderr.isatty()


def progress_bar(items: Iterable[Any], label: str, shown: bool, leave: bool = True, delay: float = 0.0) -> Any:
    if not shown or _redraws():
        return auto.tqdm(items, label, leave=leave, delay=delay, disable=not shown)
    bar = _Lines(
        items,
        label,
        leave=False,
        delay=_LINE_EVERY,
        mininterval=_LINE_EVERY,
        maxinterval=math.inf,
        miniters=1,
        bar_format="{desc}: {n_fmt} of {total_fmt}, {elapsed} so far and {remaining} to go{postfix}",
    )
    bar.summarises = leave
    return bar


class Progress:
    """A line that a thread keeps alive, however long a solve or a fit takes. Time left is judged by the solves."""

    def __init__(self, shown: bool, phase: str = "Starting", suffix: str = "") -> None:
        self.shown, self.phase, self.suffix, self.calls = shown, phase, suffix, 1
        self.quality, self.solves, self._expected = "", 0, 0.0
        self._started, self._ended, self._width = time.monotonic(), threading.Event(), 0
        self._thread = threading.Thread(target=self._keep_alive, daemon=True)

    def update(self, phase: str | None = None, to_go: float | None = None, quality: str | None = None) -> None:
        self.phase, self.quality = phase or self.phase, quality or self.quality
        self._expected = self._expected if to_go is None else self.solves + to_go

    def __str__(self) -> str:
        seconds, parts = time.monotonic() - self._started, [self.quality] * bool(self.quality)
        parts = [f"{self.solves * self.calls} solves"] * bool(self.solves) + parts
        parts.append(f"{std.tqdm.format_interval(seconds)} so far")
        if self.solves and not self._ended.is_set():
            left = max(self._expected - self.solves, 0.1 * self.solves) * seconds / self.solves
            parts.append(f"about {std.tqdm.format_interval(left)} to go")
        return f"{self.phase}{self.suffix}: {', '.join(parts)}"

    def _show(self, last: bool = False) -> None:
        line, redraws = str(self), _redraws()
        text = f"\r{line.ljust(self._width)}" if redraws else line
        print(text, end="" if redraws and not last else "\n", file=sys.stderr, flush=True)
        self._width = len(line)

    def _keep_alive(self) -> None:
        while not self._ended.wait(1.0 if _redraws() else _LINE_EVERY):
            self._show()

    def __enter__(self) -> Self:
        if self.shown:
            self._thread.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._ended.set()
        if self.shown:
            self._thread.join()
            if self._width or self.quality:
                self._show(last=True)
