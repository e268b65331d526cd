"""One run of some chains: their records, their checkpoint, and the replay of draws after a resume."""

import math
import time
from collections import deque
from typing import Any

import numpy as np

from pyro_dahmc.errors import require
from pyro_dahmc.sampler.chains import Chains
from pyro_dahmc.sampler.snapshot import restore, snapshot
from pyro_dahmc.sampler.statistics import RECORD, Diagnostics, diagnose
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.checkpoint import Checkpoint


class Run:
    """Hands out one draw at a time: first those that the checkpoint holds, then new ones."""

    def __init__(self, chains: Chains, checkpoint: Checkpoint, name: str, identity: dict[str, Any]) -> None:
        self.chains, self.checkpoint, self.name = chains, checkpoint, name
        self.count = len(chains.state.point.energy)
        self.delivered = 0
        self.seconds = {"warmup": 0.0, "sampling": 0.0}
        self._records = bytearray()
        self._counted = 0
        self._totals = np.zeros(6)
        self._replay: deque[tuple[Array, Array]] = deque()
        self._unsaved: list[tuple[Array, Array]] = []
        self._chunks = self._saved_time = 0
        if checkpoint.folder is not None:
            self._open(identity)

    def advance(self) -> Array:
        """The next position of every chain."""
        positions, records = self._replay.popleft() if self._replay else self._step()
        self._records += records.tobytes()
        self.delivered += 1
        return positions

    def _step(self) -> tuple[Array, Array]:
        chains = self.chains
        if chains.time + 1 in chains.timetable.refinements:
            self.save()  # training is long, and cannot be saved halfway
        phase = "warmup" if chains.time < chains.timetable.end else "sampling"
        started = time.perf_counter()
        try:
            records = chains.step()
        except BaseException:
            self.save()
            raise
        self.seconds[phase] += time.perf_counter() - started
        draw = chains.state.point.position, records
        if self.checkpoint.folder is not None:
            self._unsaved.append(draw)
            if self.checkpoint.due():
                self.save()
        return draw

    def records(self, start: int = 0) -> Array:
        """The records, ``(time, chain)``, from transition ``start`` on."""
        return np.frombuffer(self._records[start * self.count * RECORD.itemsize :], RECORD).reshape(-1, self.count)

    def diagnostics(self, setup_solves: int) -> list[Diagnostics]:
        records, end = self.records(), self.chains.timetable.end
        earlier = records[:end]["exact_solve"].sum(0) + self.chains.extra_solves
        earlier[0] += setup_solves
        delayed = self.chains.target.exact is not None
        return [diagnose(records[end:, chain], int(earlier[chain]), delayed) for chain in range(self.count)]

    def progress(self) -> dict[str, str]:
        """The figures for a progress bar. Rates and divergences start again when warm-up ends."""
        end = self.chains.timetable.end
        if self._counted <= end < self.delivered:
            self._totals[5] += self.records(self._counted)[: end - self._counted]["exact_solve"].sum()
            self._totals[:5], self._counted = 0, end
        new = self.records(self._counted).ravel()
        self._counted = self.delivered
        staged, solved = ~new["exact_only"], new["exact_solve"]
        columns = staged, new["first_accepted"], staged & solved, staged & new["second_accepted"], new["diverging"]
        self._totals += np.array([*columns, solved]).sum(1)
        tried, first, passed, second, diverged, solves = self._totals.tolist()
        figures = {"acc. first": f"{first / max(tried, 1):.3f}"}
        if self.chains.target.exact is not None:
            figures["acc. second"] = f"{second / max(passed, 1):.3f}"
            figures["exact solves"] = str(int(solves + self.chains.extra_solves.sum()))
        # Pyro cuts its bar at 120 columns, so what matters least comes last.
        return figures | {
            "divergences": str(int(diverged)),
            "step size": f"{self.chains.transition.tuning.step_size:.2e}",
        }

    def save(self) -> None:
        """Write the new draws, then the state that counts them: a kill in between loses nothing older."""
        if not self._unsaved or not self.chains.consistent:
            return
        positions, records = map(np.stack, zip(*self._unsaved, strict=True))
        state = snapshot(self.chains)
        if state["time"] != self._saved_time + len(positions):
            return  # interrupted between a transition and its record; the last save stands
        self.checkpoint.save(f"{self.name}-draws-{self._chunks}", [positions, records])
        self.checkpoint.save(self.name, {"chains": state, "chunks": self._chunks + 1, "seconds": self.seconds})
        self._chunks, self._saved_time, self._unsaved = self._chunks + 1, state["time"], []

    def _open(self, identity: dict[str, Any]) -> None:
        checkpoint, name = self.checkpoint, self.name
        checkpoint.claim(f"{name}-settings", identity)
        self._check_density()
        if checkpoint.has(name):
            saved = checkpoint.load(name)
            self._chunks, self.seconds = saved["chunks"], saved["seconds"]
            for chunk in range(self._chunks):
                positions, records = checkpoint.load(f"{name}-draws-{chunk}")
                self._replay.extend(zip(positions, records.astype(RECORD), strict=True))
            restore(self.chains, saved["chains"])
        self._saved_time = self.chains.time

    def _check_density(self) -> None:
        """Data hidden in a closure cannot be hashed, but changing them changes the density at a fixed point."""
        part, chains = f"{self.name}-probe", self.chains
        earlier = self.checkpoint.load(part) if self.checkpoint.has(part) else None
        position = earlier["position"] if earlier else chains.state.point.position[:1]
        potentials = {"model": chains.target.exact, "surrogate": chains.transition.surrogate}
        if chains.target.refiner:  # it is restored with the chains, and another CPU may have rounded its training
            del potentials["surrogate"]
        energies = {name: float(p.energy(position)[0]) for name, p in potentials.items() if p is not None}
        if earlier is None:
            self.checkpoint.save(part, {"position": position, "energies": energies})
            return
        for name, old in earlier["energies"].items():
            new = energies.get(name, math.nan)
            same = math.isclose(old, new, rel_tol=1e-7) or not (math.isfinite(old) or math.isfinite(new))
            require(same, self.checkpoint.refusal(f"the {name} or its data changed"))
