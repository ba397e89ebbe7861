"""A big fleet in mid-life: the packs' stored state, and the frames that they send next.

One simulated pack, which reports round the clock, is aged and then cut at many moments of its
next day. Every pack of the fleet takes up from one of those moments. So a short run closes
windows, updates estimates and refits at the rates of a whole day, on states of their real size.
"""

import asyncio
import json
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from packwatch.health.intake.frames import advance
from packwatch.health.pack import Pack
from packwatch.health.rules import Rules
from packwatch.simulate.pack import simulate_pack
from packwatch.simulate.spec import PackSpec, Sensors
from packwatch.store.commit import Change, PackWrite, Shards
from packwatch.store.connection import open_store
from packwatch.store.keys import shard_of
from packwatch.store.pulse import PULSE
from packwatch.store.settings import RedisSettings
from packwatch.stream.writeback import Writeback
from packwatch.telemetry.readings import Readings, split_rows
from tests.support.frames import as_dicts

MODEL_ID = "pack-######"
SPEC = PackSpec(MODEL_ID, cell_count=96, probe_count=24, sensors=Sensors(awake_from_s=0))
RULES = Rules(profiles={"default": SPEC.profile()})
# Shares no factor with a window's 180 frames, so the packs' windows close at different times.
STRIDE = 7


@dataclass(frozen=True)
class Moment:
    write: PackWrite  # as of the last closed window
    rows: list[bytes]  # the frames since
    pulse: bytes
    next_frame: int


def pack_id(number):
    return f"pack-{number:06d}"


class BusyFleet:
    def __init__(self, age_days):
        pack, days = Pack.new(MODEL_ID), simulate_pack(SPEC, age_days + 2)
        for _ in range(age_days):
            advance(pack, split_rows(next(days).readings.pack()), SPEC.cell_count, RULES)
        today, tomorrow = (day.readings.pack() for day in days)
        frames = as_dicts(MODEL_ID, Readings.unpack(np.concatenate([today, tomorrow])))
        self._frames = [json.dumps(f, separators=(",", ":")).encode() for f in frames]

        writeback, rows = Writeback(RULES, "http://packwatch.example"), split_rows(today)
        self._moments, windows = [], None
        for first in range(0, len(rows) - STRIDE, STRIDE):
            some, pulse = rows[first : first + STRIDE], np.zeros(1, PULSE)
            advance(pack, some, SPEC.cell_count, RULES)
            write, _ = writeback.write(pack, pulse[0], quiet=True)
            if pack.progress.windows != windows:
                stored, since, windows = replace(write, due=False), [], pack.progress.windows
            else:
                since = since + some
            pulse["heard_s"] = time.time() + 86_400  # no pack falls silent during a benchmark
            self._moments.append(Moment(stored, since, pulse.tobytes(), first + STRIDE))
        np.random.default_rng(0).shuffle(self._moments)

    def record(self, number, tick):
        """The key and value of this pack's next frame but `tick`."""
        key = pack_id(number).encode()
        frame = self._frames[self._moments[number % len(self._moments)].next_frame + tick]
        return key, frame.replace(MODEL_ID.encode(), key, 1)

    def records(self, packs, ticks):
        return (self.record(number, tick) for tick in ticks for number in range(packs))

    def store(self, redis_url, packs):
        asyncio.run(self._store(redis_url, packs))

    async def _store(self, redis_url, packs):
        async with open_store(RedisSettings(url=redis_url), Path()) as store:
            shards = Shards(store, _give_up)
            for number in range(packs):
                name, moment = pack_id(number), self._moments[number % len(self._moments)]
                write = replace(
                    moment.write,
                    pack_id=name,
                    state=moment.write.state.replace(MODEL_ID.encode(), name.encode()),
                    digest=moment.write.digest.replace(MODEL_ID, name),
                )
                state = Change(shard_of(name), packs=[write])
                window = Change(shard_of(name), row_ids=[name] * len(moment.rows), rows=moment.rows)
                window.pack_ids, window.old_tokens, window.pulses = [name], [b""], [moment.pulse]
                await shards.commit([state])
                await shards.commit([window])


async def _give_up(error):
    raise error
