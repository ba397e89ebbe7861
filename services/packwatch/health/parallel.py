"""An analysis of several packs, shared among processes. Its reports are those of one process.

Frames are held until each pack has many, and are then fed in a round of jobs while reading goes on.
A job carries its packs there and back, so any process may take any job.
"""

from collections.abc import Collection, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial
from typing import Any

from packwatch.health.crew import Crew
from packwatch.health.intake.arrivals import Arrival
from packwatch.health.offline import Analysis, Result, Step, take_in
from packwatch.health.pack import Pack
from packwatch.health.report import Report
from packwatch.health.rules import Rules
from packwatch.telemetry.tuning import tune_memory

# These take about as long as a process does to start. A pack's report counts as the second figure.
WORTH_SHARING_FRAMES, _FRAMES_OF_A_REPORT = 10_000, 300
# With this many for each pack, the cost of feeding a pack at all, or of sending it, is small.
_FRAMES_OF_A_ROUND = 1000
# How far reading may run ahead of a round, and what holding a frame takes besides its row.
_MOST_HELD_BYTES, _ARRIVAL_BYTES = 48 << 20, 150
_JOBS_FOR_A_PROCESS = 16

_Done = list[tuple[Pack, Result]]


class ParallelAnalysis(Analysis):
    """`packs` is out of date until `finish` has returned."""

    def __init__(self) -> None:
        super().__init__()
        self._crew = Crew()
        self._round: list[Future[_Done[Any]]] = []
        self._held: dict[str, list[Arrival]] = {}
        self._frames = self._held_frames = self._held_bytes = 0
        self._processes, self._expects_several = 1, False

    @contextmanager
    def among(self, processes: int, expects_several: bool) -> Iterator[None]:
        """Use up to this many, this one included, once there is enough work for several packs."""
        self._processes, self._expects_several = processes, expects_several
        try:
            yield
        finally:
            self._crew.dismiss()

    def finish(self) -> list[Report]:
        self._feed_held()
        self._end_round()
        return super().finish()

    def _feed(self, packs: dict[str, list[Arrival]]) -> None:
        for name, arrivals in packs.items():
            self._held.setdefault(name, []).extend(arrivals)
            self._frames += len(arrivals)
            self._held_frames += len(arrivals)
            self._held_bytes += len(arrivals) * (len(arrivals[0].row) + _ARRIVAL_BYTES)
        if self._frames + _FRAMES_OF_A_REPORT * len(self.packs) >= WORTH_SHARING_FRAMES:
            wanted = len(self.packs) + self._expects_several
            while 1 + len(self._crew) < min(self._processes, wanted):
                self._crew.hire(_prepare)
        ripe = self._held_frames >= _FRAMES_OF_A_ROUND * len(self._held)
        if self._held_bytes > _MOST_HELD_BYTES or (ripe and all(job.done() for job in self._round)):
            self._feed_held()

    def _feed_held(self) -> None:
        self._end_round()
        held, self._held, self._held_frames, self._held_bytes = self._held, {}, 0, 0
        if not self._crew:
            super()._feed(held)
            return
        for names in self._shares(sorted(held, key=lambda name: -len(held[name]))):
            # Columns pickle many times faster than named tuples do.
            columns = {name: list(zip(*held.pop(name), strict=True)) for name in names}
            self._offer(partial(_take_in_columns, columns), names)

    def _each(self, step: Step[Result], names: Collection[str] | None = None) -> dict[str, Result]:
        names = self.packs if names is None else names
        for share in self._shares(list(names)):
            self._offer(step, share)
        results = self._end_round()
        return {name: results[name] for name in names}

    def _shares(self, names: list[str]) -> list[list[str]]:
        count = min(len(names), _JOBS_FOR_A_PROCESS * self._processes)
        return [names[first::count] for first in range(count)]

    def _offer(self, step: Step[Any], names: list[str]) -> None:
        packs = [self.packs[name] for name in names]
        self._round.append(self._crew.offer(partial(_job, step, packs, self.rules)))

    def _end_round(self) -> dict[str, Any]:
        done = [each for job in self._crew.finish(self._round) for each in job]
        self._round.clear()
        self.packs |= {pack.pack_id: pack for pack, _ in done}
        return {pack.pack_id: result for pack, result in done}


def _prepare() -> None:
    """It is here so that a new process imports the engine before it asks for a job."""
    tune_memory()


def _job(step: Step[Result], packs: list[Pack], rules: Rules) -> _Done[Result]:
    return [(pack, step(pack, rules)) for pack in packs]


def _take_in_columns(columns: dict[str, list[Any]], pack: Pack, rules: Rules) -> None:
    take_in(pack, map(Arrival, *columns[pack.pack_id]), rules)
