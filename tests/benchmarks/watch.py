"""What a frame costs on its way to the estimates, as the service pays it, beside decoding it."""

import json
import time
from itertools import pairwise

import numpy as np

from packwatch.health import engine
from packwatch.health.intake.frames import advance
from packwatch.health.pack import Pack
from packwatch.health.rules import Rules
from packwatch.simulate.pack import simulate_pack
from packwatch.simulate.spec import PackSpec
from packwatch.store.codec import decode, encode
from packwatch.telemetry.block import to_blocks
from packwatch.telemetry.frame import frame_from_json
from packwatch.telemetry.readings import Readings, split_rows
from tests.support.frames import as_dicts
from tests.support.watch_only import watch_only

SPEC = PackSpec(cell_count=96, probe_count=24)
RULES = Rules(profiles={"default": SPEC.profile()})


def best_us(work, frames):
    def once():
        start = time.process_time()
        work()
        return time.process_time() - start

    return min(once() for _ in range(9)) * 1e6 / frames


def main():
    engine.follow_window = watch_only
    records = np.concatenate([day.readings.pack() for day in simulate_pack(SPEC, 4)])
    rows, pack, ends = split_rows(records), Pack.new("p"), [0]
    for index, row in enumerate(rows, 1):
        advance(pack, [row], SPEC.cell_count, RULES)
        ends += [index] * (pack.progress.windows - len(ends) + 1)

    def watch():
        """A pack is loaded for the frame that closes its window, with the others put off."""
        pack = Pack.new("p")
        for start, end in pairwise(ends):
            for some in filter(None, (rows[start : end - 1], rows[end - 1 : end])):
                advance(pack, some, SPEC.cell_count, RULES)
            pack = decode(Pack, encode(pack))

    sent = [json.dumps(f).encode() for f in as_dicts("p", Readings.unpack(records[:2000]))]
    decoding_us = best_us(lambda: to_blocks(list(map(frame_from_json, sent)), range(2000)), 2000)
    print(
        f"watch and window {best_us(watch, len(rows)):.1f} µs a frame; decoding {decoding_us:.1f}"
    )


if __name__ == "__main__":
    main()
