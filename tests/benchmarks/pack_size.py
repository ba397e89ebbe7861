"""What Redis holds for one pack of 96 cells and 24 probes as it grows old, by `MEMORY USAGE`."""

import tempfile
from pathlib import Path

from packwatch.health.memory.window import MAX_FRAMES
from packwatch.simulate.pack import simulate_pack
from packwatch.simulate.spec import Fault, PackSpec, Sensors
from packwatch.store.keys import Keys, shard_of
from tests.support.frames import as_dicts
from tests.support.servers import RedisServer
from tests.support.workers import Worker, write_profile

FAULTS = Fault("low_capacity", 3, 10, 0.15), Fault("high_resistance", 9, 20, 1.0)
SPEC = PackSpec(
    cell_count=96, probe_count=24, duty="commuter", sensors=Sensors(interval_s=30), faults=FAULTS
)
AGES_DAYS = (30, 180, 365, 730, 1095)


def held_bytes(client):
    """The state; the window, as full as it ever gets; and the rest."""
    keys, name, shard = Keys(), SPEC.pack_id, shard_of(SPEC.pack_id)
    shared = keys.pulses(shard), keys.digests(shard), keys.alerts(shard), keys.changes(shard)
    groups = [keys.state(name)], ["full window"], [keys.outlook(name), *shared]
    return [sum(client.memory_usage(key, samples=0) or 0 for key in group) for group in groups]


def main():
    with tempfile.TemporaryDirectory() as scratch, RedisServer(Path(scratch) / "redis") as redis:
        profiles = {"default": write_profile(Path(scratch) / "profile.toml", SPEC.profile())}
        with Worker(Path(scratch) / "w", redis={"url": redis.url}, profiles=profiles) as worker:
            frames, most = [], [0]
            for age, day in enumerate(simulate_pack(SPEC, AGES_DAYS[-1]), 1):
                frames += as_dicts(SPEC.pack_id, day.readings)
                if len(frames) > 4000 or age in AGES_DAYS:
                    worker.post(frames)
                    frames, most = [], max(most, held_bytes(redis.client), key=sum)
                if len(day.readings) and not redis.client.exists("full window"):
                    row = day.readings.pack()[0].tobytes()
                    redis.client.rpush("full window", *[row] * MAX_FRAMES)
                if age in AGES_DAYS:
                    total, state, window, rest = (round(n / 1000) for n in (sum(most), *most))
                    parts = f"state {state}, window {window}, the rest {rest}"
                    print(f"up to {age} days: at most {total} KB ({parts})", flush=True)


if __name__ == "__main__":
    main()
