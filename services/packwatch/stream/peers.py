"""What each profile's packs teach each other: gathered by one worker at a time, and used by all."""

import asyncio
import contextlib

from pydantic import TypeAdapter, ValidationError

from packwatch.health.figures.peers import Peers, gather, teachers
from packwatch.health.report import Digest, Lesson, Outlook
from packwatch.store.connection import STORE_ERRORS, Store
from packwatch.store.keys import SHARDS
from packwatch.store.outlooks import outlook_json
from packwatch.stream.intake import Engine

# The most worn few of this many packs are worn enough, and their median is the fleet's.
MOST_PACKS_PER_PROFILE = 5000
_FOLLOW_S = 10.0
_PEERS = TypeAdapter(dict[str, Peers])


async def keep_peers(engine: Engine, interval_s: float, may_gather: bool) -> None:
    """Until cancelled, keep `rules.peers` as Redis has them; with `may_gather`, renew them."""
    redis, keys, peers = engine.store.redis, engine.store.keys, engine.writeback.rules.peers
    while True:
        with contextlib.suppress(*STORE_ERRORS):
            turn, interval_ms = keys.shared("peers-turn"), round(interval_s * 1000)
            if may_gather and await redis.set(turn, 1, nx=True, px=interval_ms):
                await redis.set(keys.shared("peers"), _PEERS.dump_json(await _gather(engine.store)))
            stored = _PEERS.validate_json(await redis.get(keys.shared("peers")) or "{}")
            peers.update(stored)
            for name in peers.keys() - stored.keys():
                del peers[name]
        await asyncio.sleep(min(interval_s, _FOLLOW_S))


async def _gather(store: Store) -> dict[str, Peers]:
    by_profile: dict[str, list[Digest]] = {}
    for shard in range(SHARDS):
        async for _, stored in store.redis.hscan_iter(store.keys.digests(shard), count=1000):
            with contextlib.suppress(ValidationError):
                digest = Digest.model_validate_json(stored)
                if digest.profile:
                    digests = by_profile.setdefault(digest.profile, [])
                    if len(digests) < MOST_PACKS_PER_PROFILE:
                        digests.append(digest)
    return {
        name: gather(digests, [await _lesson(store, pack_id) for pack_id in teachers(digests)])
        for name, digests in by_profile.items()
    }


async def _lesson(store: Store, pack_id: str) -> Lesson | None:
    try:
        stored = await store.redis.get(store.keys.outlook(pack_id))
        return Outlook.model_validate_json(outlook_json(stored or b"{}")).lesson
    except ValidationError:  # it has had no refit yet
        return None
