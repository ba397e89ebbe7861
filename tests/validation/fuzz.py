"""Feeds every stream decoder seeded mutations of good messages, and looks for a crash or a hang.

python -m tests.validation.fuzz [RECORDS_PER_FORMAT [SEED]]
"""

import json
import random
import signal
import struct
import sys
import tempfile
import time
from collections import Counter
from functools import reduce
from operator import xor
from pathlib import Path

from packwatch.telemetry.block import to_blocks
from packwatch.telemetry.errors import Unreadable
from packwatch.telemetry.formats.assembly import Part, assemble, flush
from packwatch.telemetry.formats.decoder import make_decoder
from packwatch.telemetry.formats.settings import FormatSettings
from tests.support.encoders import FORMATS
from tests.telemetry.formats.samples import CELLS, PROBES, sample_frame

HANG_S = 2.0
ODD_VALUES = [
    *(None, True, "", "x", "1,2;3", "NaN", "\ud800", "0001-01-01T00:00:00+23:59", "9" * 400),
    *(0, -1, 0.5, 255, 65535, 2**63, 10**400, 1e308, -1e308, float("nan"), float("inf")),
    *([], {}, [[]], [None], [{}], {"path": 1}, {"mv": []}, [3.7] * 3000),
]


def mutated_bytes(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(data) + 1)
        junk = rng.choice([b"", b"\x00", b"\xff", b"\xff\xfe", rng.randbytes(rng.randint(1, 8))])
        data[at : at + rng.choice([0, len(junk), len(junk), rng.randint(1, 30)])] = junk
    return bytes(data)


def mutated_tree(value, rng):
    if not value or not isinstance(value, dict | list) or rng.random() < 0.15:
        return rng.choice([*ODD_VALUES, [value], {"value": value}])
    value = value.copy()
    place = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if rng.random() < 0.15:
        del value[place]
    else:
        value[place] = mutated_tree(value[place], rng)
    return value


def mutated(message, rng):
    """Mostly damage that passes the first check: valid JSON, or a right length and check byte."""
    if rng.random() < 0.8 and message.startswith(b"{"):
        return json.dumps(mutated_tree(json.loads(message), rng)).encode()
    if rng.random() < 0.8 and message.startswith((b"##", b"$$")):
        body = mutated_bytes(message[24:-1], rng)
        checked = message[2:22] + struct.pack(">H", len(body)) + body
        return message[:2] + checked + bytes([reduce(xor, checked)])
    return mutated_bytes(message, rng)


def fuzz(name, decoder, count, seed):
    """Yields the outcome of each record. Any exception but `Unreadable` comes through."""
    rng, pending = random.Random(f"{name} {seed}"), b""
    messages = [
        message for step in range(5) for message in FORMATS[name].encode(sample_frame(step))
    ]
    for _ in range(count):
        record = mutated(rng.choice(messages), rng)
        try:
            items = decoder.decode(record, rng.choice([b"bus-017", b"bus-017", None, b"\xff"]))
            pending, frames = assemble(pending, [i for i in items if isinstance(i, Part)])
            frames += [item for item in items if not isinstance(item, Part)] + flush(pending)[-1:]
            to_blocks(frames, range(len(frames)))
        except Unreadable:
            yield "rejected"
        except BaseException as error:
            error.add_note(f"{name}: {record[:2000]!r}")
            raise
        else:
            yield "taken"


def _hung(*_):
    raise SystemExit(f"a record took over {HANG_S:g} s of CPU")


def main(count=20_000, seed=0):
    signal.signal(signal.SIGPROF, _hung)
    print(f"{'format':20}{'taken':>8}{'rejected':>10}{'slowest, ms':>13}")
    for name, kind in FORMATS.items():
        with tempfile.TemporaryDirectory() as folder:
            settings = FormatSettings(**kind.settings(Path(folder), CELLS, PROBES))
            decoder = make_decoder(settings, Path(folder))
        outcomes, slowest_s, last_s = Counter(), 0.0, time.thread_time()
        signal.setitimer(signal.ITIMER_PROF, HANG_S)
        for outcome in fuzz(name, decoder, count, seed):
            signal.setitimer(signal.ITIMER_PROF, HANG_S)
            outcomes[outcome] += 1
            slowest_s, last_s = max(slowest_s, time.thread_time() - last_s), time.thread_time()
        signal.setitimer(signal.ITIMER_PROF, 0)
        print(f"{name:20}{outcomes['taken']:8}{outcomes['rejected']:10}{1000 * slowest_s:13.0f}")
    print(f"No crash and no hang in {count * len(FORMATS):,} records.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
