"""The connection to Redis: a server, a cluster, the sentinels' choice, or the embedded store."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from redis.asyncio import RedisCluster
from redis.exceptions import RedisClusterException, RedisError

from packwatch.store.cancellation import keep_cancellations
from packwatch.store.clients import follow_sentinels, open_client
from packwatch.store.embedded import embedded_server
from packwatch.store.embedded_files import check_room, store_folder
from packwatch.store.keys import SHARDS, Keys
from packwatch.store.settings import RedisSettings

# All that a call raises while Redis is away, loading or full.
STORE_ERRORS = (RedisError, RedisClusterException, OSError)


@dataclass(frozen=True, slots=True)
class Store:
    """Replies are bytes. Any call may raise one of `STORE_ERRORS`."""

    # redis-py types each reply as "awaitable or not", which strict checking cannot use.
    redis: Any
    keys: Keys
    folder: Path | None = None  # of the embedded store
    waits_for_replicas: bool = False

    @property
    def is_cluster(self) -> bool:
        return isinstance(self.redis, RedisCluster)

    async def try_writing(self) -> None:
        """Write to every primary that holds packs. A full or read-only one still answers PING."""
        await follow_sentinels(self.redis)
        if self.folder:
            check_room(self.folder)
        keys = [self.keys.shared("probe")]
        if self.is_cluster:
            await self.redis.initialize()
            keys += [self.keys.shard(shard, "probe") for shard in range(SHARDS)]
            keys = list({self.redis.get_node_from_key(key).name: key for key in keys}.values())
        await asyncio.gather(*(self.redis.set(key, 1, ex=60) for key in keys))


@contextlib.asynccontextmanager
async def open_store(settings: RedisSettings, data_dir: Path) -> AsyncIterator[Store]:
    """Connect on first use. With no URL, start the embedded server or join the running one."""
    keep_cancellations()
    async with contextlib.AsyncExitStack() as stack:
        if settings.url is None:
            url, folder = (
                await stack.enter_async_context(embedded_server(data_dir)),
                store_folder(data_dir),
            )
        else:
            url, folder = settings.url.get_secret_value(), None
        client = await stack.enter_async_context(open_client(url, settings))
        yield Store(
            client, Keys(settings.prefix), folder, settings.wait_for_replicas and not folder
        )
