"""Packs written straight into Redis's layout, for fleets of any size and shape."""

import time
from datetime import UTC, datetime

import numpy as np
from pydantic import TypeAdapter

from packwatch.health.alert import Alert
from packwatch.health.report import (
    Advice,
    Consistency,
    Digest,
    Estimate,
    Eue,
    LostEnergy,
    Outlook,
    Reliability,
)
from packwatch.store.keys import shard_of
from packwatch.store.pulse import PULSE

_dump_alerts = TypeAdapter(list[Alert]).dump_json


def alert(pack_id, type="self_discharge", severity="warning", day=1, **fields):
    defaults = {
        "id": f"{pack_id}-{type}-{day}",
        "cells": [7],
        "status": "firing",
        "started_at": datetime(2026, 3, day, tzinfo=UTC),
        "summary": "Cell 7 is losing charge, about 40 mA.",
        "action": "Inspect cell 7, and plan to replace it.",
        "evidence": {"leak_ma": 40.0},
    }
    return Alert(pack_id=pack_id, type=type, severity=severity, **defaults | fields)


def full_outlook(eue=0.9, samples=0):
    return Outlook(
        as_of_s=1.8e9,
        advice=Advice(
            summary="The pack delivers 50 kWh.",
            usable_kwh=50,
            lost=LostEnergy(ageing_kwh=None, imbalance_kwh=0.5, weak_cells_kwh=0),
            balancing_gain_kwh=0.5,
        ),
        consistency=Consistency(
            copula="t",
            variables=["capacity_ah", "resistance_ohm", "soc_at_full"],
            correlation=[[1, -0.5, 0.25], [-0.5, 1, 0.125], [0.25, 0.125, 1]],
            distances={"gaussian": 0.04, "t": 0.03},
            cell_count=96,
            samples=[[95.123, 0.0012345, 0.98765]] * samples,
        ),
        eue=[
            Eue(
                c_rate=rate,
                expected=Estimate(value=0.91, low=0.89, high=0.93),
                actual=eue,
                balanced=0.95,
            )
            for rate in (0.1, 0.3, 0.7, 1.2)
        ],
        reliability=Reliability(
            remaining_life_days=Estimate(value=1000, low=800, high=1500),
            horizon_days=365,
            end_of_life_probability=0.01,
            history_days=400,
            fade_accelerating=False,
        ),
    )


def all_figures(soh=0.9):
    """A value for every figure of a digest."""
    names = [name for name, f in Digest.model_fields.items() if f.annotation == float | None]
    return dict.fromkeys(names, 0.0123456789) | {"soh": soh, "gra_worst_cell": 7}


def queue_pulse(pipeline, keys, pack_id, sob=np.nan):
    pulse = np.zeros(1, PULSE)
    pulse["newest_s"], pulse["heard_s"] = 1.8e9, time.time()
    pulse["sob"] = pulse["spread_v"] = sob
    pipeline.hset(keys.pulses(shard_of(pack_id)), pack_id, pulse.tobytes())


def queue_pack(pipeline, keys, pack_id, alerts=(), outlook=None, at_ms=None, sob=np.nan, **figures):
    shard = shard_of(pack_id)
    firing = [(each.type, each.severity) for each in alerts if each.status == "firing"]
    digest = Digest(pack_id=pack_id, cell_count=96, firing=firing, **figures)
    queue_pulse(pipeline, keys, pack_id, sob)
    pipeline.hset(keys.digests(shard), pack_id, digest.model_dump_json())
    if alerts:
        pipeline.hset(keys.alerts(shard), pack_id, _dump_alerts(list(alerts)))
    if outlook:
        pipeline.set(keys.outlook(pack_id), outlook.model_dump_json())
    pipeline.zadd(keys.changes(shard), {pack_id: at_ms or time.time_ns() // 1_000_000})


async def put_pack(store, pack_id, **contents):
    pipeline = store.redis.pipeline(transaction=False)
    queue_pack(pipeline, store.keys, pack_id, **contents)
    await pipeline.execute()
