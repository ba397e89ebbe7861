"""Simulated packs that go through the workshop."""

import uuid
from dataclasses import replace

from packwatch.health.cells.cell_model import cell_model
from packwatch.health.engine import settle
from packwatch.health.intake.arrivals import by_pack, feed
from packwatch.health.intake.records import advance_with_records
from packwatch.health.records import Record
from packwatch.health.workshop.logbook import Entry
from packwatch.methods.eue import Cells, Discharge
from packwatch.simulate.spec import DAY_S, Fault, PackSpec, Replacement, Sensors
from packwatch.telemetry.frame import as_datetime

CELL, REPAIR_DAY = 3, 5
MENDED = PackSpec(
    cell_count=12,
    sensors=Sensors(interval_s=30),
    faults=(Fault("low_capacity", CELL, 0, 0.2),),
    replacements=(Replacement(REPAIR_DAY, (CELL,)),),
)
REPAIR_S = MENDED.start_s + REPAIR_DAY * DAY_S
NOT_MENDED = replace(MENDED, replacements=())


def entry(pack, kind, at_s, **fields):
    now_s = pack.window.newest_s
    names = {"id": uuid.uuid4().hex, "pack_id": pack.pack_id, "entered_at": as_datetime(now_s)}
    return Entry(record=Record(kind=kind, at=at_s, **names, **fields), after_s=now_s)


def enter(pack, rules, kind, at_s, **fields):
    """Record work on the pack, as the service does."""
    pack.logbook.entries.append(entry(pack, kind, at_s, **fields))
    advance_with_records(pack, [], pack.cell_count, rules)
    assert pack.progress.errors == []


def drive(pack, days, rules):
    for day in days:
        feed(pack, by_pack([day.block()]).get(pack.pack_id, []), rules)
    settle(pack, rules)
    assert pack.progress.errors == []


def true_kwh(spec, truth):
    """What the pack delivers at 0.1C, from the simulator's own cells."""
    cells = Cells(truth.capacity_ah, truth.resistance_ohm, truth.soc_at_full)
    discharge = Discharge(cell_model(spec.profile(), spec.chemistry).curves)
    return float(discharge.energy_wh(cells, 0.1 * spec.rated_capacity_ah)) / 1000
