"""A pack that has moved on, turned into what is committed for it."""

import logging
from dataclasses import dataclass, field
from urllib.parse import quote

import numpy as np
from pydantic import TypeAdapter

from packwatch.alerts.silences import Silences
from packwatch.health.alert import Alert
from packwatch.health.alerting.reconcile import STALE_KEY
from packwatch.health.intake.backfill import is_withheld, take_events
from packwatch.health.pack import Pack
from packwatch.health.rules import Rules
from packwatch.health.views.report import digest_of
from packwatch.health.watch.screen import balance_of
from packwatch.meters import Meters
from packwatch.store.codec import encode
from packwatch.store.commit import PackWrite
from packwatch.store.pulse import HAS_LIMITS, STALE, STAMP_BIT, WINDOW_OPEN
from packwatch.telemetry.readings import join_rows

log = logging.getLogger(__name__)

_ALERTS = TypeAdapter(list[Alert])


def pack_path(collection: str, pack_id: str) -> str:
    """The link to a pack under a route. Clients would rewrite `.` and `..` in a path."""
    if pack_id in (".", ".."):
        return f"{collection}/?id={pack_id}"
    return f"{collection}/{quote(pack_id, safe='')}"


@dataclass(frozen=True, slots=True)
class Outcome:
    """What to count once a write has been committed."""

    pack_id: str
    windows: int
    errors: list[Exception]
    events: list[tuple[str, str]]  # alert type, and firing, resolved or acknowledged
    critical: bool  # one of them is a critical alert that fires

    def count(self, meters: Meters) -> None:
        meters.windows.inc(self.windows)
        for error in self.errors:
            contain(self.pack_id, error, meters)
        for labels in self.events:
            meters.alert_events.labels(*labels).inc()


def contain(pack_id: str, error: Exception, meters: Meters) -> None:
    meters.pack_errors.inc()
    log.error("analysis of pack %r failed; other packs go on", pack_id, exc_info=error)


@dataclass(slots=True)
class Writeback:
    rules: Rules  # replaced when the configuration is reloaded
    base_url: str
    silences: Silences = field(default_factory=Silences)

    def addressed(self, alert: Alert, pack: Pack) -> Alert:
        return pack.logbook.with_outcome(alert).model_copy(
            update={
                "url": self.base_url + pack_path("/packs", pack.pack_id),
                "vehicle_id": pack.labels.vehicle_id,
                "fleet": pack.labels.fleet,
                "withheld": alert.status == "firing" and is_withheld(pack, alert.id),
                "silenced": alert.status == "firing" and alert.id in pack.alerts.silenced,
            }
        )

    def write(self, pack: Pack, pulse: np.void, quiet: bool = False) -> tuple[PackWrite, Outcome]:
        """Also brings `pulse` up to date. With `quiet`, nobody is told of the pack's alerts."""
        events = take_events(pack)
        if quiet:
            self.silences.recall(pack.alerts, events)
            events = []
        else:
            events = self.silences.sift(pack.alerts, events, pack.window.newest_s)
        for event in events:
            event.data = self.addressed(event.data, pack)
        pack.alerts.forget_old()
        alerts = [self.addressed(alert, pack) for alert in pack.alerts.all()]
        self._refresh(pulse, pack)
        write = PackWrite(
            pack_id=pack.pack_id,
            state=encode(pack),
            digest=digest_of(pack, self.rules).model_dump_json(),
            alerts=_ALERTS.dump_json(alerts).decode() if alerts else "",
            events=[event.model_dump_json() for event in events],
            due=pack.progress.needs_refit or bool(events),
        )
        kinds = [(str(event.data.type), event.type.removeprefix("alert.")) for event in events]
        critical = any(e.data.severity == "critical" and e.data.status == "firing" for e in events)
        progress = pack.progress
        return write, Outcome(pack.pack_id, progress.windows, progress.errors, kinds, critical)

    def _refresh(self, pulse: np.void, pack: Pack) -> None:
        window = pack.window
        (pulse["sob"],), (pulse["spread_v"],) = balance_of(
            join_rows([window.newest], pack.cell_count)
        )
        name = pack.profile_name(self.rules)
        watch, limits = pack.watch, self.rules.safety_of(name)
        pulse["newest_s"] = window.newest_s
        look_s = min(watch.next_look_s(limits), pack.logbook.next_due_s)
        pulse["wake_ms"] = round(min(window.closes_ms, 1000 * look_s))
        pulse["room"], pulse["cell_count"] = window.room, pack.cell_count
        pulse["signature"] = watch.signature
        held = watch.cases.held(self.rules.bounds(name), limits)
        pulse["min_v"], pulse["max_v"], pulse["max_c"] = held.floor_v, held.max_v, held.max_c
        pulse["max_a"], pulse["cold_a"], pulse["charging_s"] = watch.currents_to_wait(held, limits)
        stale = STALE_KEY in pack.alerts.firing or pack.alerts.retired
        pulse["flags"] = WINDOW_OPEN * bool(window.rows) + STALE * stale
        pulse["flags"] |= HAS_LIMITS | self.rules.stamps[name] << STAMP_BIT
        if pack.backfill:  # any live frame loads the pack, and silence ends the backfill
            pulse["flags"] = (int(pulse["flags"]) | WINDOW_OPEN) & ~HAS_LIMITS
