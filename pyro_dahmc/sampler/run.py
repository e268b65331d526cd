"""One run of some chains: their records, their checkpoint, and the replay of draws after a resume."""

import time
import warnings
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pyro_dahmc.errors import SurrogateWarning, require
from pyro_dahmc.sampler.chains import Chains
from pyro_dahmc.sampler.likelihood_trail import LikelihoodTrail
from pyro_dahmc.sampler.snapshot import restore, snapshot
from pyro_dahmc.sampler.statistics import RECORD, Diagnostics, diagnose, upgraded, warmup_complaints
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.checkpoint import Checkpoint
from pyro_dahmc.support.repeatability import energy_tolerance, repeats


class Run:
    """Hands out one draw at a time: first those that the checkpoint holds, then new ones."""

    def __init__(self, chains: Chains, checkpoint: Checkpoint, name: str, identity: dict[str, Any]) -> None:
        self.chains, self.checkpoint, self.name = chains, checkpoint, name
        self.count = len(chains.state.point.energy)
        self.delivered = 0
        self.seconds = {"warmup": 0.0, "sampling": 0.0}
        self._records = bytearray()
        self.likelihood = LikelihoodTrail(self.count)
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
        if self.delivered == self.chains.timetable.end == self.chains.time:
            for complaint in warmup_complaints(self.records(self.chains.timetable.last_change)):
                warnings.warn(complaint, SurrogateWarning, stacklevel=2)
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
        if chains.target.keeps_likelihood and (chains.state.exact_energy is not None or chains.target.exact is None):
            source = chains.target.exact or chains.transition.surrogate
            self.likelihood.follow(source, chains.state.point.position, keep=phase == "sampling")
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
        results = [diagnose(records[end:, chain], int(earlier[chain]), delayed) for chain in range(self.count)]
        for chain, result in enumerate(results):
            result.likelihood = self.likelihood.of(chain, len(records[end:]))
        return results

    def save(self) -> None:
        """Write the new draws, then the state that counts them: a kill in between loses nothing older."""
        if not self._unsaved or not self.chains.consistent:
            return
        positions, records = map(np.stack, zip(*self._unsaved, strict=True))
        state = snapshot(self.chains)
        if state["time"] != self._saved_time + len(positions):
            return  # interrupted between a transition and its record; the last save stands
        self.checkpoint.save(f"{self.name}-draws-{self._chunks}", [positions, records, self.likelihood.unsaved()])
        saved = {"chains": state, "chunks": self._chunks + 1, "seconds": self.seconds}
        self.checkpoint.save(self.name, saved | {"likelihood": self.likelihood.current})
        self.likelihood.saved = len(self.likelihood.rows)
        self._chunks, self._saved_time, self._unsaved = self._chunks + 1, state["time"], []

    def _open(self, identity: dict[str, Any]) -> None:
        checkpoint, name = self.checkpoint, self.name
        checkpoint.claim(f"{name}-settings", identity)
        self._check_density()
        if checkpoint.has(name):
            saved = checkpoint.load(name)
            self._chunks, self.seconds = saved["chunks"], saved["seconds"]
            for chunk in range(self._chunks):
                positions, records, *likelihood = checkpoint.load(f"{name}-draws-{chunk}")
                self._replay.extend(zip(positions, upgraded(records), strict=True))
                self.likelihood.rows.extend(likelihood[0] if likelihood else ())
            restore(self.chains, saved["chains"])
            sampled = max(self.chains.time - self.chains.timetable.end, 0)
            self.likelihood.resume(saved.get("likelihood"), self.chains.state.point.position, sampled)
        self._saved_time = self.chains.time

    def _check_density(self) -> None:
        """Data hidden in a closure cannot be hashed, but changing them changes the density at a fixed point."""
        part, probes = f"{self.name}-probe", self.chains.target.probes
        if not self.checkpoint.has(part):
            position = self.chains.state.point.position[:1]
            terms = {name: probe(position[0])[0] for name, probe in probes.items()}
            self.checkpoint.save(part, {"position": position, "terms": terms})
            return
        saved = self.checkpoint.load(part)
        for name, earlier in (saved.get("terms") or saved["energies"]).items():
            same = name not in probes or _same_terms(partial(probes[name], saved["position"][0]), earlier)
            require(same, self.checkpoint.refusal(f"the {name} or its data changed"))


def _same_terms(probe: Callable[[], tuple[Array, bool]], earlier: Array | float) -> bool:
    """Term by term, so that a large one hides no change in another. Format versions 1 and 2 kept only their sum."""
    terms, single_precision = probe()
    combine: Any = np.sum if np.ndim(earlier) == 0 else np.asarray
    tolerance = combine(energy_tolerance(terms, single_precision))
    return repeats(lambda: combine(probe()[0]), earlier, tolerance, combine(terms))
