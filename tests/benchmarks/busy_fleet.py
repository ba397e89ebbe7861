"""A big fleet in mid-life: the packs' stored state, and the frames that they send next.

A few simulated packs, with the flawed instruments of the scorecard's and a two-line profile, are
aged and then cut at many moments of their next day. Every pack of the fleet takes up from one of
those moments. So a short run closes windows, fits cells and refits copulas at the rates of a whole
day, on states of their real size.
"""

import asyncio
import json
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from itertools import repeat
from pathlib import Path

import cramjam
import msgpack
import numpy as np

from packwatch.health.intake.frames import advance
from packwatch.health.pack import Pack
from packwatch.health.rules import Rules
from packwatch.simulate.fleet import draw_fleet
from packwatch.simulate.pack import simulate_pack
from packwatch.simulate.spec import DAY_S
from packwatch.store.commit import Change, PackWrite, Shards
from packwatch.store.connection import open_store
from packwatch.store.keys import shard_of
from packwatch.store.pack_state import StoredPack
from packwatch.store.pulse import PULSE
from packwatch.store.settings import RedisSettings
from packwatch.store.waiting import narrowed
from packwatch.stream.writeback import Writeback
from packwatch.telemetry.block import to_blocks
from packwatch.telemetry.frame import frame_from_json
from packwatch.telemetry.readings import Readings, split_rows
from tests.support.frames import as_dicts

CELLS, PROBES, INTERVAL_S = 96, 24, 10
MODELS = [
    replace(spec, pack_id=f"{spec.chemistry}-######", probe_count=PROBES).with_sensors(
        interval_s=INTERVAL_S
    )
    for spec in draw_fleet(1, 4, cell_count=CELLS, start_s=1_600_059_600.0)
]
PROFILES = {spec.chemistry: spec.two_line_profile() for spec in MODELS}
ASSIGNMENTS = {f"{name}-*": name for name in PROFILES}
RULES = Rules(profiles=PROFILES, assignments=ASSIGNMENTS)
# A parked vehicle reports too, but only in the last days of its history, which is quicker to build.
AWAKE_DAYS = 3
# Shares no factor with a window's 180 frames, so the packs' windows close at different times.
STRIDE = 7
STORED_AT_ONCE = 100


@dataclass(frozen=True)
class Moment:
    write: PackWrite  # as of the last closed window
    rows: list[bytes]  # the frames since
    pulse: bytes
    frames: list[bytes]  # as JSON, of this day and the next
    next_frame: int


def moments_of(spec, age_days):
    spec = spec.with_sensors(awake_from_s=spec.start_s + (age_days - AWAKE_DAYS) * DAY_S)
    pack, days = Pack.new(spec.pack_id), simulate_pack(spec, age_days + 2)
    for _ in range(age_days):
        if len(readings := next(days).readings):
            advance(pack, split_rows(readings.pack()), CELLS, RULES)
    today, tomorrow = (day.readings.pack() for day in days)
    fields = as_dicts(spec.pack_id, Readings.unpack(np.concatenate([today, tomorrow])))
    frames = [json.dumps(each, separators=(",", ":")).encode() for each in fields]

    writeback, rows = Writeback(RULES, "http://packwatch.example"), split_rows(today)
    moments, windows = [], None
    for first in range(0, len(rows) - STRIDE, STRIDE):
        some, pulse = rows[first : first + STRIDE], np.zeros(1, PULSE)
        advance(pack, some, CELLS, RULES)
        write, _ = writeback.write(pack, pulse[0], quiet=True)
        if pack.progress.windows != windows:
            stored, since, windows = replace(write, due=False), [], pack.progress.windows
        else:
            since = since + narrowed(today[first : first + STRIDE])
        pulse["heard_s"] = time.time() + DAY_S  # no pack falls silent before its first frame
        moments.append(Moment(stored, since, pulse.tobytes(), frames, first + STRIDE))
    return moments


class BusyFleet:
    def __init__(self, age_days, models=MODELS):
        with ProcessPoolExecutor(2) as pool:
            each = pool.map(moments_of, models, repeat(age_days))
            self._moments = [moment for moments in each for moment in moments]
        np.random.default_rng(0).shuffle(self._moments)

    def bytes_a_pack(self):
        """About what Redis will need, with a quarter more for its allocator."""
        return 1.25 * np.mean([len(m.write.state) + sum(map(len, m.rows)) for m in self._moments])

    def _pack(self, number):
        """Its id, the id of the pack that it copies, and the moment at which it takes up."""
        moment = self._moments[number % len(self._moments)]
        model_id = moment.write.pack_id
        return model_id.replace("######", f"{number:06d}"), model_id, moment

    def record(self, number, tick, overcharged=False):
        """The key and value of this pack's next frame but `tick`."""
        name, model_id, moment = self._pack(number)
        key, value = name.encode(), moment.frames[moment.next_frame + tick]
        if overcharged:
            frame = json.loads(value)
            frame["cell_voltages_v"][5] = 4.4 if name.startswith("nmc") else 3.9
            value = json.dumps(frame).encode()
        return key, value.replace(model_id.encode(), key, 1)

    def alerts_at_second_frame(self, number):
        """If overcharged. Soon after a glitch the watch asks for a third frame."""
        _, model_id, moment = self._pack(number)
        pack, told = StoredPack(model_id, moment.write.state, moment.rows).restore(RULES), []
        for tick in range(2):
            frame = frame_from_json(self.record(number, tick, overcharged=True)[1])
            advance(pack, split_rows(to_blocks([frame], [0])[0].records), CELLS, RULES)
            told.append([event.data.type for event in pack.alerts.take_events()])
        return told == [[], ["cell_overvoltage"]]

    def store(self, redis_url, packs):
        asyncio.run(self._store(redis_url, packs))

    async def _store(self, redis_url, packs):
        async with open_store(RedisSettings(url=redis_url), Path()) as store:
            shards = Shards(store, _give_up)
            by_shard = {}
            for name, model_id, moment in map(self._pack, range(packs)):
                by_shard.setdefault(shard_of(name), []).append((name, model_id, moment))
            for shard, members in by_shard.items():
                for first in range(0, len(members), STORED_AT_ONCE):
                    for change in _changes(shard, members[first : first + STORED_AT_ONCE]):
                        assert await shards.commit([change]) == [True]


def _changes(shard, members):
    """Writing a state empties its window, so the windows follow in a change of their own."""
    states, windows = Change(shard), Change(shard)
    for name, model_id, moment in members:
        write = moment.write
        state = _renamed(write.state, model_id, name)
        digest, alerts = (text.replace(model_id, name) for text in (write.digest, write.alerts))
        states.packs.append(replace(write, pack_id=name, state=state, digest=digest, alerts=alerts))
        windows.pack_ids.append(name)
        windows.old_tokens.append(b"")
        windows.pulses.append(moment.pulse)
        windows.row_ids += [name] * len(moment.rows)
        windows.rows += moment.rows
    return states, windows


def _renamed(state, model_id, name):
    """In the bytes, which is many times quicker than through the codec. The ids are as long."""
    version, (parts, *rest) = msgpack.unpackb(state)
    plain = bytes(cramjam.lz4.decompress_block(parts))
    assert model_id.encode() in plain
    parts = cramjam.lz4.compress_block(plain.replace(model_id.encode(), name.encode()))
    return msgpack.packb([version, [bytes(parts), *rest]])


async def _give_up(error):
    raise error
