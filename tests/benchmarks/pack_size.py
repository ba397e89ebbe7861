"""What Redis holds for one pack of 96 cells and 24 probes, at most, by `MEMORY USAGE`."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from packwatch.health.memory.window import MAX_FRAMES
from packwatch.health.pack import Pack
from packwatch.health.watch.recorder import MOST_CLIPS
from packwatch.simulate.pack import simulate_pack
from packwatch.simulate.spec import DAY_S, Fault, PackSpec, Sensors
from packwatch.store.codec import decode
from packwatch.store.keys import Keys, shard_of
from packwatch.store.waiting import narrowed
from tests.benchmarks.busy_fleet import AWAKE_DAYS, MODELS
from tests.support.frames import as_dicts
from tests.support.servers import RedisServer
from tests.support.workers import Worker, write_profile

FAULTS = Fault("low_capacity", 3, 10, 0.15), Fault("high_resistance", 9, 20, 1.0)
AGEING = PackSpec(
    cell_count=96, probe_count=24, duty="commuter", sensors=Sensors(interval_s=30), faults=FAULTS
)
AGES_DAYS = (30, 365, 1095)
BUSY_DAYS = 35
POSTED_AT_ONCE = 1000


def held_bytes(client, name, waiting):
    """The state; the window, as full as it can get with frames like these; and the rest."""
    keys, shard = Keys(), shard_of(name)
    taken = len(decode(Pack, client.get(keys.state(name))).window.rows)
    client.delete("full window")
    for row in (waiting * MAX_FRAMES)[: max(MAX_FRAMES - taken, 0)]:
        client.rpush("full window", row)
    shared = keys.pulses(shard), keys.digests(shard), keys.alerts(shard), keys.changes(shard)
    groups = [keys.state(name)], ["full window"], [keys.outlook(name), *shared]
    return [sum(client.memory_usage(key, samples=0) or 0 for key in group) for group in groups]


def show(title, sizes):
    total, state, window, rest = (round(n / 1000) for n in (sum(sizes), *sizes))
    print(f"{title}: at most {total} KB (state {state}, window {window}, rest {rest})", flush=True)


def overcharge(readings):
    """Enough safety alerts to fill the pack's clips."""
    for cell, start in enumerate(np.linspace(0, len(readings), MOST_CLIPS + 2, dtype=int)[1:-1]):
        readings.cells_v[start : start + 4, cell] = 4.4


def follow(title, spec, profile, ages_days, alerts_on=None):
    with tempfile.TemporaryDirectory() as scratch, RedisServer(Path(scratch) / "redis") as redis:
        profiles = {"default": write_profile(Path(scratch) / "profile.toml", profile)}
        with Worker(Path(scratch) / "w", redis={"url": redis.url}, profiles=profiles) as worker:
            frames, most = [], [0]
            for age, day in enumerate(simulate_pack(spec, ages_days[-1]), 1):
                if age == alerts_on:
                    overcharge(day.readings)
                for first in range(0, len(day.readings), POSTED_AT_ONCE):
                    some = day.readings[first : first + POSTED_AT_ONCE]
                    if len(frames := frames + as_dicts(spec.pack_id, some)) >= POSTED_AT_ONCE:
                        worker.post(frames)
                        held = held_bytes(redis.client, spec.pack_id, narrowed(some.pack()))
                        frames, most = [], max(most, held, key=sum)
                if age in ages_days:
                    alerts = f", with {MOST_CLIPS} safety alerts" if age == alerts_on else ""
                    show(f"{title}, up to {age} days{alerts}", most)


def main():
    follow("a commuter with two faults", AGEING, AGEING.profile(), AGES_DAYS)
    for model in MODELS:
        spec = replace(model, pack_id="busy")
        spec = spec.with_sensors(awake_from_s=spec.start_s + (BUSY_DAYS - AWAKE_DAYS) * DAY_S)
        title = f"{spec.chemistry} {spec.duty}, read to {1000 * spec.sensors.voltage_step_v:g} mV"
        follow(title, spec, spec.two_line_profile(), (BUSY_DAYS, BUSY_DAYS + 1), BUSY_DAYS + 1)


if __name__ == "__main__":
    main()
