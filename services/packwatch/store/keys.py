"""The layout of Redis.

Packs are spread over a fixed number of shards by a hash of their id. All keys of a shard share
one hash tag, so a single script can change many packs at once, also on Redis Cluster. A pack id
is only ever a hash field or the tail of a key, where its braces and colons mean nothing.
"""

import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# Of the keys and what they hold. A pack's state has a version of its own, in `format`.
LAYOUT_VERSION = 1
SHARDS = 64


def shard_of(pack_id: str) -> int:
    return zlib.crc32(pack_id.encode()) % SHARDS


def shards_of(pack_ids: list[str]) -> NDArray[np.intp]:
    """`shard_of` each."""
    return np.fromiter(map(zlib.crc32, map(str.encode, pack_ids)), np.intp, len(pack_ids)) % SHARDS


@dataclass(frozen=True, slots=True)
class Keys:
    """Key names under one prefix. Each carries the version of the layout."""

    prefix: str = "packwatch"

    def shard(self, shard: int, name: str) -> str:
        return f"{self.prefix}:v{LAYOUT_VERSION}:{{{shard}}}:{name}"

    def shared(self, name: str) -> str:
        """A key that belongs to no shard."""
        return f"{self.prefix}:v{LAYOUT_VERSION}:{{shared}}:{name}"

    def state(self, pack_id: str) -> str:
        """String: the pack's encoded state."""
        return self.shard(shard_of(pack_id), f"state:{pack_id}")

    def window(self, pack_id: str) -> str:
        """List: the frames that have arrived since the state was written; see `waiting`."""
        return self.shard(shard_of(pack_id), f"window:{pack_id}")

    def outlook(self, pack_id: str) -> str:
        """String: `Outlook` JSON from the latest refit."""
        return self.shard(shard_of(pack_id), f"outlook:{pack_id}")

    def typed(self, pack_id: str) -> str:
        """Hash: the pack's records and outcomes; see `store.typed`, also for the keys beside it."""
        return self.shard(shard_of(pack_id), f"typed:{pack_id}")

    def pulses(self, shard: int) -> str:
        """Hash: pack id to `Pulse` bytes, rewritten with every frame."""
        return self.shard(shard, "pulses")

    def digests(self, shard: int) -> str:
        """Hash: pack id to `Digest` JSON."""
        return self.shard(shard, "digests")

    def alerts(self, shard: int) -> str:
        """Hash: pack id to a JSON list of its alerts, for packs that have any."""
        return self.shard(shard, "alerts")

    def changes(self, shard: int) -> str:
        """Sorted set: pack ids scored by when (Redis's clock, in ms) their digest, alerts or
        outlook last changed. An erased pack leaves this set and `pulses`."""
        return self.shard(shard, "changes")

    def parts(self, shard: int) -> str:
        """Hash: pack id to the messages of frames that are not yet complete."""
        return self.shard(shard, "parts")

    def marks(self, shard: int) -> str:
        """Hash: `topic:partition` to the next Kafka offset that this shard has not applied."""
        return self.shard(shard, "marks")

    def due(self, shard: int) -> str:
        """Sorted set: packs that await a refit, scored by when a worker may take them."""
        return self.shard(shard, "due")

    def outbox(self, shard: int) -> str:
        """Stream: entries with one field, `event`, holding `AlertEvent` JSON."""
        return self.shard(shard, "outbox")
