"""An analysis of several packs, shared among processes. Its reports are those of one process."""

import gc
import multiprocessing
import os
import signal
import threading
import time
from collections import Counter, deque
from collections.abc import Collection, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager

from packwatch.health.intake.arrivals import Arrival
from packwatch.health.offline import Analysis, Result, Step
from packwatch.health.pack import Pack
from packwatch.health.report import Report
from packwatch.health.rules import Rules

# About what a worker takes to start, so an analysis that needs less CPU than this stays here.
WORTH_SHARING_S = 1.0
# How far reading may run ahead of the workers, so that they can be busy with different files.
_MOST_WAITING_BYTES = 64 << 20

_own = Analysis()  # in a worker, the packs that it was given


class ParallelAnalysis(Analysis):
    """Each pack stays with one worker, and `packs` is out of date until `finish` has returned."""

    def __init__(self) -> None:
        super().__init__()
        self._workers: list[ProcessPoolExecutor] = []
        self._worker_of: dict[str, ProcessPoolExecutor] = {}
        self._load: Counter[ProcessPoolExecutor] = Counter()
        self._waiting: deque[tuple[Future[None], int]] = deque()  # with their bytes
        self._spent_s, self._processes, self._expects_several = 0.0, 1, False

    @contextmanager
    def among(self, processes: int, expects_several: bool) -> Iterator[None]:
        """Use up to this many workers, once there is enough work and there are several packs."""
        self._processes, self._expects_several = processes, expects_several
        try:
            yield
        finally:
            for worker in self._workers:
                worker.shutdown(cancel_futures=True)

    def finish(self) -> list[Report]:
        reports = super().finish()
        self.packs = self._each(_whole)
        return reports

    def _feed(self, packs: dict[str, list[Arrival]]) -> None:
        several = self._expects_several or len(self.packs) > 1
        if self._processes < 2 or self._spent_s < WORTH_SHARING_S or not several:
            started_s = time.process_time()
            super()._feed(packs)
            self._spent_s += time.process_time() - started_s
            return
        newcomers = {name: self.packs[name] for name in packs if name not in self._worker_of}
        for name, arrivals in packs.items():
            if name in newcomers:
                self._worker_of[name] = self._idlest()
            self._load[self._worker_of[name]] += len(arrivals)
        for worker, names in self._by_worker(packs).items():
            given = {name: newcomers[name] for name in names if name in newcomers}
            job = worker.submit(_feed_own, given, {name: packs[name] for name in names})
            self._waiting.append((job, sum(len(a.row) for name in names for a in packs[name])))
        while self._waiting and (
            self._waiting[0][0].done()
            or sum(size for _, size in self._waiting) > _MOST_WAITING_BYTES
        ):
            self._waiting.popleft()[0].result()

    def _each(self, step: Step[Result], names: Collection[str] | None = None) -> dict[str, Result]:
        names = self.packs if names is None else names
        jobs = [
            worker.submit(_each_own, step, own, self.rules)
            for worker, own in self._by_worker(names).items()
        ]
        results = super()._each(step, [name for name in names if name not in self._worker_of])
        while self._waiting:
            self._waiting.popleft()[0].result()
        for job in jobs:
            results |= job.result()
        return {name: results[name] for name in names}

    def _idlest(self) -> ProcessPoolExecutor:
        if len(self._workers) < self._processes:
            self._workers.append(_new_worker(self.rules))
        return min(self._workers, key=self._load.__getitem__)

    def _by_worker(self, names: Collection[str]) -> dict[ProcessPoolExecutor, list[str]]:
        shares: dict[ProcessPoolExecutor, list[str]] = {}
        for name in filter(self._worker_of.__contains__, names):
            shares.setdefault(self._worker_of[name], []).append(name)
        return shares


def _whole(pack: Pack, rules: Rules) -> Pack:
    return pack


def _new_worker(rules: Rules) -> ProcessPoolExecutor:
    # Forking is unsafe here, where the progress bar has a thread.
    context = multiprocessing.get_context("spawn")
    worker = ProcessPoolExecutor(1, context, _start, (rules, gc.get_threshold()[0]))
    # The first job starts the process, which inherits the mask and so leaves Ctrl-C to this one.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        worker.submit(int)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
    return worker


def _start(rules: Rules, gc_threshold: int) -> None:
    """A worker ends when its parent does, however that ends."""
    _own.rules = rules
    gc.set_threshold(gc_threshold)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _feed_own(given: dict[str, Pack], packs: dict[str, list[Arrival]]) -> None:
    _own.packs |= given
    _own._feed(packs)


def _each_own(step: Step[Result], names: list[str], rules: Rules) -> dict[str, Result]:
    _own.rules = rules
    return _own._each(step, names)
