"""The refit job: fit each pack that is due, off the event loop, and publish its report."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable

from aiokafka.errors import MessageSizeTooLargeError

from packwatch.health.figures.outlook import refit
from packwatch.health.report import Outlook, Report
from packwatch.health.views.report import report_of
from packwatch.store.connection import STORE_ERRORS
from packwatch.store.pack_state import StoredPack
from packwatch.store.refit_queue import Claim, RefitQueue
from packwatch.stream.intake import Engine
from packwatch.stream.kafka_client import KAFKA_ERRORS
from packwatch.stream.packs import Packs
from packwatch.stream.writeback import contain

POLL_S = 0.5
# Refits share the interpreter with ingest, so a long queue of them would delay safety alerts.
# Beside it they take at most the first share of the time. While the process uses more than `BUSY`
# of a core they take the second, which is about what a fleet's daily refits need at full load.
MOST_SHARE, LEAST_SHARE, BUSY = 0.3, 0.05, 0.7
# While the topic fails, one of the reports that it missed is tried this often; then many.
REPUBLISH_S = 2.0
REPUBLISHED_AT_ONCE = 256

Publish = Callable[[bytes, bytes], Awaitable[None]]


class Refits:
    def __init__(
        self, engine: Engine, packs: Packs, publish: Publish | None, beside_ingest: bool
    ) -> None:
        """`publish(key, value)` sends a report to the assessments topic."""
        self._engine, self._packs, self._publish = engine, packs, publish
        self._queue, self._beside_ingest = RefitQueue(engine.store), beside_ingest
        self._topic_works, self._republish_s = False, 0.0

    async def run(self) -> None:
        """Until cancelled. A pack whose refit is cut short is taken again when its lease ends."""
        while True:
            try:
                busy = await self._round()
            except STORE_ERRORS:
                busy = False
            if not busy:
                await asyncio.sleep(POLL_S)

    async def _round(self) -> bool:
        if self._publish and time.monotonic() >= self._republish_s:
            self._republish_s = time.monotonic() + REPUBLISH_S
            await self._queue.retry_unpublished(REPUBLISHED_AT_ONCE if self._topic_works else 1)
        sizes = await self._queue.sizes()
        self._engine.meters.refits_due.set(sum(sizes))
        busy = False
        for shard, size in enumerate(sizes):
            if size and (claim := await self._queue.claim(shard)):
                started_s, cpu_s = time.monotonic(), time.process_time()
                await self._refit(claim)
                if self._beside_ingest:
                    await _give_way(started_s, cpu_s)
                busy = True
        return busy

    async def _refit(self, claim: Claim) -> None:
        stored, outlook = await self._packs.load(claim.pack_id)
        report = None
        try:
            outlook, report = await asyncio.to_thread(self._fit, stored, outlook)
        except Exception as error:
            contain(claim.pack_id, error, self._engine.meters)
        if report and self._publish:
            self._topic_works = await _published(self._publish, report)
            if not self._topic_works:
                await self._queue.note_unpublished(claim.pack_id)
        await self._queue.finish(claim, outlook)

    def _fit(
        self, stored: StoredPack, last: Outlook | None
    ) -> tuple[Outlook | None, Report | None]:
        writeback = self._engine.writeback
        rules, pack = writeback.rules, stored.restore(writeback.rules)
        if (snapshot := pack.memory.snapshot) is None:
            return None, None
        if last is None or last.as_of_s != snapshot.as_of_s:
            with self._engine.meters.refit_seconds.time():
                name = pack.profile_name(rules)
                last = refit(
                    snapshot, pack.memory.ageing, rules.profile(name), rules.peers_of(name)
                )
        if self._publish is None:
            return last, None
        report = report_of(pack, rules, last)
        report.alerts = [writeback.addressed(alert, pack) for alert in report.alerts]
        return last, report


async def _give_way(started_s: float, cpu_s: float) -> None:
    """Rest after a refit that began at these readings of the clock and of the process's CPU."""
    took_s = time.monotonic() - started_s
    await asyncio.sleep(took_s / MOST_SHARE - took_s)
    while (passed_s := time.monotonic() - started_s) < took_s / LEAST_SHARE:
        if time.process_time() - cpu_s < BUSY * passed_s:
            return
        await asyncio.sleep(took_s)


async def _published(publish: Publish, report: Report) -> bool:
    """False if it is worth trying later. One that is too large goes shortened, or not at all."""
    try:
        for shorten in (False, True):
            body = (_shortened(report) if shorten else report).model_dump_json().encode()
            with contextlib.suppress(MessageSizeTooLargeError):
                await publish(report.pack_id.encode(), body)
                break
    except KAFKA_ERRORS:
        return False
    return True


def _shortened(report: Report) -> Report:
    reason = "Too large for the topic; the API has this part, and the resolved alerts."
    parts: dict[str, object] = {"cells": [], "consistency": None}
    unknown = report.unknown | dict.fromkeys(parts, reason)
    firing = [alert for alert in report.alerts if alert.status == "firing"]
    return report.model_copy(update={**parts, "alerts": firing, "unknown": unknown})
