"""Progress: a bar in a terminal or a notebook, and a line now and then in a log."""

import math
import sys
from collections.abc import Iterable
from typing import Any

from tqdm import auto, std

_LINE_EVERY = 30.0  # seconds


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


def progress_bar(items: Iterable[Any], label: str, shown: bool, leave: bool = True, delay: float = 0.0) -> Any:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    if not shown or in_notebook or sys.stderr.isatty():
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
