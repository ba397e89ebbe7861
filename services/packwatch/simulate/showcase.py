"""The demo's fleet: few and small packs, with faults that show within days."""

import heapq
from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter

from packwatch.simulate.cell_types import SimulatedChemistry
from packwatch.simulate.feed.rows import Row, rows_of
from packwatch.simulate.fleet import RATED_CAPACITY_AH, RESISTANCE_OHM_AH, with_fault
from packwatch.simulate.pack import simulate_pack
from packwatch.simulate.spec import DAY_S, Fault, PackSpec, Replacement, Sensors, day_start_s
from packwatch.telemetry.block import Labels

HISTORY_DAYS = 8
# Remaining life is forecast only from months of history, which one pack is given. To be quick,
# only a day a week of its past is sent.
LONG_HISTORY_DAYS = 210
_PACKS: list[tuple[str, SimulatedChemistry, float, Fault | None]] = [
    ("bus-01", "nmc", 0.96, None),
    ("bus-02", "nmc", 0.91, Fault("self_discharge", cell=17, day=2, size=0.015)),
    ("bus-03", "nmc", 0.89, Fault("high_resistance", cell=5, day=4, size=0.8)),
    ("bus-04", "nmc", 0.93, Fault("low_capacity", cell=11, day=0, size=0.14)),
    ("van-05", "lfp", 0.95, Fault("sensor_fault", cell=8, day=5, size=0.06)),
]
_FLEETS = {"nmc": "City lines", "lfp": "Deliveries"}


def showcase_fleet(now_s: float) -> list[PackSpec]:
    """Vehicles with a history up to `now_s`, which report all the time from then on."""
    today_s = day_start_s(now_s)
    specs = []
    for seed, (pack_id, chemistry, soh, fault) in enumerate(_PACKS):
        spec = PackSpec(
            pack_id=pack_id,
            seed=seed,
            chemistry=chemistry,
            rated_capacity_ah=RATED_CAPACITY_AH[chemistry],
            resistance_ohm_ah=RESISTANCE_OHM_AH[chemistry],
            soh=soh,
            start_s=today_s - HISTORY_DAYS * DAY_S,
            season_swing_c=0.0,  # so that the demo tells the same story all year
            sensors=Sensors(interval_s=30.0, glitches_per_day=0.5, awake_from_s=now_s),
        )
        specs.append(with_fault(spec, fault) if fault else spec)
    ageing = replace(
        specs[0],
        pack_id="bus-06",
        seed=len(specs),
        soh=0.97,
        fade_per_year=0.12,
        start_s=today_s - LONG_HISTORY_DAYS * DAY_S,
    )
    repaired = replace(
        specs[0],
        pack_id="bus-07",
        seed=len(specs) + 1,
        faults=(Fault("low_capacity", cell=9, day=0, size=0.2),),
        replacements=(Replacement(day=5, cells=(9,)),),
    )
    return [*specs, ageing, repaired]


def showcase_rows(specs: list[PackSpec]) -> Iterator[Row]:
    """The frames of those packs in order of time, for ever."""
    recent_s = max(spec.start_s for spec in specs)

    def rows(spec: PackSpec) -> Iterator[Row]:
        labels = Labels(fleet=_FLEETS[spec.chemistry])
        for day in simulate_pack(spec):
            if day.number % 7 == 0 or spec.start_s + day.number * DAY_S >= recent_s:
                yield from rows_of(day.block(labels))

    return heapq.merge(*map(rows, specs), key=attrgetter("time_s"))
