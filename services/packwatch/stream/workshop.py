"""The workshop's desk: it takes records, outcomes and silences, and makes them count."""

import asyncio
import contextlib
import math
import secrets
import time
from collections.abc import Iterable
from datetime import datetime
from typing import Any

from pydantic import BaseModel

from packwatch.health.alert import Alert
from packwatch.health.records import (
    NewOutcome,
    NewRecord,
    NewSilence,
    Outcome,
    Record,
    Silence,
    check_record,
)
from packwatch.health.report import Report
from packwatch.health.workshop.logbook import Entry, Logbook
from packwatch.kafka_settings import KafkaSettings
from packwatch.store.connection import STORE_ERRORS
from packwatch.store.outbox import firing_alerts
from packwatch.store.typed import Item, Typed, fill
from packwatch.stream.intake import Engine
from packwatch.stream.packs import Packs
from packwatch.stream.publisher import Publisher
from packwatch.stream.workshop_topic import WorkshopTopic
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.frame import as_datetime

MOST_RECORDS, MOST_SILENCES = 1000, 1000
# How soon every process knows of a silence, and of its end.
FOLLOW_S = 0.5
# A silence that has ended is looked at once more after this long, for writes that were under way.
_LINGER_S = 60.0


class Workshop:
    """Every method raises the store's errors while Redis is away, and `BadInput` for a refusal."""

    def __init__(
        self, engine: Engine, packs: Packs, kafka: KafkaSettings | None, publisher: Publisher | None
    ) -> None:
        self._engine, self._packs, self._silences = engine, packs, engine.writeback.silences
        self._silences.clock = engine.clock
        self._following = asyncio.Lock()
        self.typed = Typed(engine.store, has_topic=kafka is not None)
        self.topic = None
        if kafka and publisher:
            self.topic = WorkshopTopic(kafka, publisher, engine, self.typed, packs)

    async def records(self, pack_id: str) -> list[Record] | None:
        """None for a pack of which nothing is known. Records may outlive the pack's frames."""
        if report := await self._packs.report(pack_id):
            return report.records
        stored, _ = await self._packs.load(pack_id)
        return fill(Logbook(), stored.typed).records() or None

    async def record(self, report: Report, new: NewRecord) -> Record:
        if len(report.records) >= MOST_RECORDS:
            raise BadInput(f"this pack already has {MOST_RECORDS} records, which is the limit")
        now = self._now()
        newest = report.last_timestamp or now
        record = Record(
            **new.model_dump() | {"at": new.at or newest},
            id=secrets.token_hex(12),
            pack_id=report.pack_id,
            entered_at=now,
        )
        rules = self._engine.writeback.rules
        estimated_ah = report.capacity_ah.value if report.capacity_ah else None
        size_ah = rules.profile(report.profile).rated_capacity_ah or estimated_ah
        check_record(record, report.cell_count, size_ah, max(now, newest))
        await self._keep(Entry(record=record, after_s=newest.timestamp()), report.pack_id)
        return next(
            (r for r in await self.records(record.pack_id) or () if r.id == record.id), record
        )

    async def judge(self, alert: Alert, new: NewOutcome) -> Outcome:
        """A later outcome of the same alert takes the place of the earlier one."""
        outcome = Outcome(
            **new.model_dump(),
            id=secrets.token_hex(12),
            alert_id=alert.id,
            pack_id=alert.pack_id,
            type=alert.type,
            entered_at=self._now(),
        )
        await self._keep(outcome, alert.pack_id)
        return outcome

    async def silences(self) -> list[Silence]:
        """Those in force, the first to end first."""
        async with self._following:
            self._silences.known = await self.typed.silences()
        return self._silences.active()

    async def silence(self, new: NewSilence) -> Silence:
        if new.until <= (now := self._now()):
            raise BadInput(f"until: it has passed; the time is now {now:%Y-%m-%dT%H:%M:%SZ}")
        if len(await self.silences()) >= MOST_SILENCES:
            raise BadInput(f"{MOST_SILENCES} silences are in force, which is the limit")
        silence = Silence(**new.model_dump(), id=secrets.token_hex(12), entered_at=now)
        await self._keep(silence)
        return silence

    async def end_silence(self, silence_id: str, by: str | None) -> Silence | None:
        for silence in await self.silences():
            if silence.id == silence_id:
                ended = silence.model_copy(update={"until": self._now(), "ended_by": by})
                await self._keep(ended)
                return ended
        return None

    async def export(self, pack_id: str) -> dict[str, Any] | None:
        """All that is held about a pack, with what people typed. None for an unknown pack."""
        stored, _ = await self._packs.load(pack_id)
        logbook, export = fill(Logbook(), stored.typed), await self._packs.export(pack_id)
        if export is None and not stored.typed:
            return None
        typed: dict[str, Iterable[BaseModel]] = {
            "records": await self.records(pack_id) or [],
            "outcomes": sorted(logbook.outcomes.values(), key=lambda each: each.entered_at),
            "silences": [each for each in await self.silences() if each.fits(pack_id)],
        }
        lists = {name: [i.model_dump(mode="json") for i in items] for name, items in typed.items()}
        return (export or {}) | lists

    async def erase(self, pack_id: str) -> bool:
        """Resolve a pack's alerts and forget it. Returns whether there was anything."""
        found = [await self.typed.erase(pack_id), await self._packs.erase(pack_id)]
        for silence in await self.typed.silences():
            if silence.names(pack_id):
                await self.typed.remove(silence)
        await self._publish()
        return any(found)

    async def catch_up(self) -> None:
        """Before packs are rebuilt from telemetry, bring back what was typed, if that is quick."""
        if self.topic:
            await self.topic.sync()
        await self.silences()

    async def run(self) -> None:
        """Until cancelled, follow the silences. At the end of one, send what still fires."""
        ended_s: dict[str, float] = {}
        while True:
            with contextlib.suppress(*STORE_ERRORS):
                active = {silence.id for silence in await self.silences()}
                ended = [silence for silence in self._silences.known if silence.id not in active]
                now_s = time.monotonic()
                over = [s for s in ended if now_s - ended_s.get(s.id, math.inf) > _LINGER_S]
                if over or any(silence.id not in ended_s for silence in ended):
                    await self._release()
                ended_s = {silence.id: ended_s.get(silence.id, now_s) for silence in ended}
                for silence in over:
                    await self.typed.remove(silence)
            await asyncio.sleep(FOLLOW_S)

    async def _release(self) -> None:
        async for alerts in firing_alerts(self._engine.store):
            for pack_id in {a.pack_id for a in alerts if a.silenced and not self._silences.hold(a)}:
                await self._packs.rewrite(pack_id)

    async def _keep(self, item: Item, pack_id: str = "") -> None:
        await self.typed.put(item)
        if pack_id:
            await self._packs.rewrite(pack_id)
        await self._publish()

    async def _publish(self) -> None:
        await self.silences()
        if self.topic:
            await self.topic.sync()

    def _now(self) -> datetime:
        return as_datetime(self._engine.clock())
