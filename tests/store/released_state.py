"""What a released version left in Redis, as a file that every later version must open.

`python -m tests.store.released_state FILE` writes one from a simulated fleet. Add a file whenever
what is stored changes, and never rewrite that of a release.
"""

import gzip
import sys
import tempfile
import typing
from dataclasses import replace
from itertools import chain
from pathlib import Path

import msgpack
from pydantic import BaseModel

from packwatch.simulate.spec import Fault, PackSpec, Sensors
from packwatch.store.format import DOCUMENTS, PARTS, attributes
from packwatch.store.keys import SHARDS, Keys
from tests.support.frames import simulated
from tests.support.needs import free_port
from tests.support.servers import RedisServer, wait_until
from tests.support.workers import SECRET, Worker, write_profile

FOLDER = Path(__file__).parent / "released"
SPEC = PackSpec(cell_count=12, sensors=Sensors(interval_s=30))
FAULTS = {"sound": (), "weak": (Fault("low_capacity", 3, 0, 0.2),)}
DAYS = 5
LATER_FRAMES = 100


def make(folder):
    """What is stored, the reports and the frames that come next. An alert awaits a receiver that is
    down, and the last frames wait in their windows."""
    down = {"kind": "webhook", "url": f"http://127.0.0.1:{free_port()}", "secret": SECRET}
    profile = Path(write_profile(folder / "profile.toml", SPEC.profile()))
    with RedisServer(folder / "redis") as redis:
        tables = {"redis": {"url": redis.url}, "profiles": {"default": str(profile)}}
        with Worker(folder / "worker", receivers=[down], **tables) as worker:
            later = []
            for seed, (pack_id, faults) in enumerate(FAULTS.items()):
                frames = simulated(replace(SPEC, pack_id=pack_id, seed=seed, faults=faults), DAYS)
                worker.post(frames[: -LATER_FRAMES - 3])
                for fields in frames[-LATER_FRAMES - 3 : -LATER_FRAMES]:
                    worker.post([fields])
                later += frames[-LATER_FRAMES:]
            due = [Keys().due(shard) for shard in range(SHARDS)]
            wait_until(lambda: not redis.client.exists(*due), "the refits")
            reports = {pack_id: worker.report(pack_id) for pack_id in FAULTS}
            worker.terminate()
        # Keys that expire are leases and receipts, which would be long gone.
        keys = [key for key in redis.client.scan_iter() if redis.client.ttl(key) == -1]
        commands = [command for key in keys for command in commands_for(redis.client, key)]
    return {
        "profile": profile.read_text(),
        "commands": commands,
        "reports": reports,
        "later": later,
        "names": stored_names(),
    }


def stored_names():
    """Every name in the format, also those that this small fleet does not happen to use."""
    parts = {part: list(attributes(fields)) for part, (_, fields) in PARTS.items()}
    paths = [path for name, model in DOCUMENTS.items() for path in paths_in(model, name)]
    return {"parts": parts, "documents": paths}


def paths_in(hint, path):
    yield path
    for inner in typing.get_args(hint):
        yield from list(paths_in(inner, path))[1:]
    if isinstance(hint, type) and issubclass(hint, BaseModel):
        for name, field in hint.model_fields.items():
            yield from paths_in(field.annotation, f"{path}.{field.validation_alias or name}")


def commands_for(client, key):
    """Commands that make the key again. DUMP's bytes would suit only the server that wrote them."""
    match client.type(key):
        case b"string":
            return [["SET", key, client.get(key)]]
        case b"hash":
            return [["HSET", key, *pair] for pair in client.hgetall(key).items()]
        case b"list":
            return [["RPUSH", key, *client.lrange(key, 0, -1)]]
        case b"zset":
            return [["ZADD", key, score, name] for name, score in client.zscan_iter(key)]
        case b"stream":
            return [["XADD", key, at, *chain(*fields.items())] for at, fields in client.xrange(key)]
        case other:
            raise ValueError(f"{key} is a {other}")


def load(path):
    return msgpack.unpackb(gzip.decompress(path.read_bytes()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, open(sys.argv[1], "xb") as file:
        file.write(gzip.compress(msgpack.packb(make(Path(scratch))), mtime=0))
