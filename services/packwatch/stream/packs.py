"""Single packs in the store: reading their reports, and changing them without a frame."""

import asyncio
import base64
from collections.abc import Callable
from typing import Any

import numpy as np

from packwatch.health.alert import Alert
from packwatch.health.alerting.reconcile import mark_stale
from packwatch.health.engine import settle
from packwatch.health.intake.arrivals import by_pack, feed
from packwatch.health.intake.backfill import end_backfill
from packwatch.health.intake.records import resolve_all
from packwatch.health.pack import Pack
from packwatch.health.report import Outlook, Report, Trends
from packwatch.health.rules import Rules
from packwatch.health.views.report import report_of, trends_of
from packwatch.store.commit import TOKEN_BYTES, Ask, Change, Shards, new_token
from packwatch.store.connection import STORE_ERRORS
from packwatch.store.format import VERSION as FORMAT_VERSION
from packwatch.store.keys import shard_of
from packwatch.store.outlooks import outlook_json
from packwatch.store.pack_state import StoredPack, erase_pack, load_packs
from packwatch.store.pulse import PULSE
from packwatch.stream.intake import Engine
from packwatch.stream.writeback import contain
from packwatch.telemetry.block import to_blocks
from packwatch.telemetry.formats.assembly import flush


async def _give_up(error: Exception) -> None:
    raise error


class Packs:
    """Every method raises the store's errors while Redis is away."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._shards = Shards(engine.store, _give_up)

    @property
    def _rules(self) -> Rules:
        return self._engine.writeback.rules

    async def report(self, pack_id: str) -> Report | None:
        """Up to the newest frame, the open window included. None for an unknown pack."""
        page = await self.page(pack_id, with_trends=False)
        return page and page[0]

    async def page(self, pack_id: str, with_trends: bool = True) -> tuple[Report, Trends] | None:
        stored, outlook = await self.load(pack_id)
        if stored.state is None:
            return None
        return await asyncio.to_thread(self._tell, stored, outlook, with_trends)

    async def load(self, pack_id: str) -> tuple[StoredPack, Outlook | None]:
        store = self._engine.store
        (stored,) = await load_packs(store, [pack_id])
        outlook = await store.redis.get(store.keys.outlook(pack_id))
        return stored, outlook and Outlook.model_validate_json(outlook_json(outlook))

    def _tell(
        self, stored: StoredPack, outlook: Outlook | None, with_trends: bool
    ) -> tuple[Report, Trends]:
        pack = stored.restore(self._rules)
        raised = pack.alerts.all()
        settle(pack, self._rules)
        report = report_of(pack, self._rules, outlook)
        # The open window may bring an alert's figures up to date. It raises and resolves nothing
        # until it closes, since nobody would be told.
        latest = {(alert.id, alert.status, alert.severity): alert for alert in report.alerts}
        report.alerts = [
            self._engine.writeback.addressed(latest.get((a.id, a.status, a.severity), a), pack)
            for a in raised
        ]
        return report, trends_of(pack, self._rules) if with_trends else Trends()

    async def acknowledge(self, pack_id: str, alert_id: str, by: str | None) -> Alert | None:
        found: list[Alert | None] = [None]

        def acknowledge(pack: Pack) -> None:
            alert = pack.alerts.acknowledge(alert_id, by, self._engine.clock())
            found[0] = alert and self._engine.writeback.addressed(alert, pack)

        await self._change(pack_id, acknowledge)
        return found[0]

    async def fall_silent(self, pack_id: str, heard_s: float, stale: bool) -> None:
        """Close the window of a pack that was last heard at `heard_s`, unless it has sent since."""

        def close(pack: Pack) -> None:
            end_backfill(pack, self._rules)
            settle(pack, self._rules)
            if stale:
                mark_stale(pack.alerts, self._engine.clock() - heard_s, pack.window.newest_s)

        await self._change(pack_id, close, silent_since_s=heard_s)

    async def export(self, pack_id: str) -> dict[str, Any] | None:
        """All that is held about the pack: as people read it, and as it is stored."""
        stored, outlook = await self.load(pack_id)
        if stored.state is None:
            return None
        report, trends = await asyncio.to_thread(self._tell, stored, outlook, True)
        return {
            "report": report.model_dump(mode="json"),
            "trends": trends.model_dump(mode="json"),
            "stored": {
                "format": FORMAT_VERSION,
                "state": base64.b64encode(stored.state).decode(),
                "window": [base64.b64encode(row).decode() for row in stored.rows],
            },
        }

    async def erase(self, pack_id: str) -> bool:
        """Its alerts resolve first, so that no receiver is left with an open incident."""
        store, readable = self._engine.store, True
        while (erased := await erase_pack(store, pack_id, unless_firing=readable)) is None:
            readable = await self.rewrite(pack_id, lambda p: resolve_all(p, p.window.newest_s))
        return erased

    async def rewrite(self, pack_id: str, edit: Callable[[Pack], None] = lambda _: None) -> bool:
        """Store the pack again, with its records taken in and its silenced alerts looked at.

        False if it has no state, or one that cannot be used.
        """
        try:
            return await self._change(pack_id, edit)
        except STORE_ERRORS:
            raise
        except Exception as error:
            contain(pack_id, error, self._engine.meters)
            return False

    async def _change(
        self, pack_id: str, edit: Callable[[Pack], None], silent_since_s: float | None = None
    ) -> bool:
        shard = shard_of(pack_id)
        while True:
            (seen,) = await self._shards.read([Ask(shard, [], [pack_id], [pack_id])])
            (stored,) = await load_packs(self._engine.store, [pack_id])
            if not seen.pulses[0] or stored.state is None:
                return False
            pulse = np.frombuffer(seen.pulses[0], PULSE).copy()[0]
            pack = stored.restore(self._rules)
            change = Change(shard, pack_ids=[pack_id], old_tokens=[seen.pulses[0][:TOKEN_BYTES]])
            if silent_since_s is not None:
                if pulse["heard_s"] != silent_since_s:
                    return False
                # The rest of a half-assembled frame is not coming.
                change.part_ids, change.old_parts, change.new_parts = [pack_id], seen.parts, [b""]
                frames = flush(seen.parts[0])
                arrivals = by_pack(to_blocks(frames, range(len(frames))))
                feed(pack, arrivals.get(pack_id, []), self._rules)
            edit(pack)
            pulse["token"] = new_token()
            write, outcome = self._engine.writeback.write(pack, pulse)
            change.pulses, change.packs = [pulse.tobytes()], [write]
            if await self._shards.commit([change]) == [True]:
                self._engine.committed(outcome)
                return True
