"""A client for each way of running Redis. Each finds the new primary after a failover."""

import contextlib
from collections.abc import AsyncIterator
from typing import Any
from urllib.parse import unquote, urlsplit

from redis.asyncio import BlockingConnectionPool, Redis, RedisCluster
from redis.asyncio.connection import parse_url
from redis.asyncio.retry import Retry
from redis.asyncio.sentinel import MasterNotFoundError, Sentinel, SentinelConnectionPool
from redis.backoff import NoBackoff
from redis.exceptions import ReadOnlyError, RedisClusterException

from packwatch.store.settings import RedisSettings, read_secret, sentinel_address
from packwatch.telemetry.errors import BadInput

_TIMEOUT_S = 10.0
_SENTINEL_TIMEOUT_S = 1.0
_MAX_CONNECTIONS = 256


class _Primary(Redis):
    """Open connections stay with a demoted server, though its address now leads to another."""

    async def parse_response(self, *args: Any, **options: Any) -> Any:
        try:
            return await super().parse_response(*args, **options)
        except ReadOnlyError:
            pool: Any = self.connection_pool
            await pool.update_active_connections_for_reconnect()
            await pool.disconnect(inuse_connections=False)
            raise


class _SentinelPool(SentinelConnectionPool, BlockingConnectionPool):  # type: ignore[misc]
    """Waits for a free connection, as the plain server's pool does."""


async def follow_sentinels(client: Any) -> None:
    """Move to the primary that the sentinels name now. A former one may still take writes."""
    if isinstance(pool := getattr(client, "connection_pool", None), _SentinelPool):
        # Without sentinels there is no failover, and the open connections go on working.
        with contextlib.suppress(MasterNotFoundError):
            await pool.get_master_address()  # type: ignore[no-untyped-call]


@contextlib.asynccontextmanager
async def open_client(url: str, settings: RedisSettings) -> AsyncIterator[Any]:
    """Connects on first use. Raises `BadInput`."""
    options: dict[str, Any] = {
        "socket_timeout": _TIMEOUT_S,
        "socket_connect_timeout": _TIMEOUT_S,
        "max_connections": _MAX_CONNECTIONS,
        "password": read_secret(settings.password, settings.password_file),
        "protocol": 2,
        # Callers retry: only they know whether a write whose reply was lost may be sent again.
        "retry": Retry(NoBackoff(), 2 if settings.cluster else 0),
    }
    files = {
        "ssl_ca_certs": settings.ca_file,
        "ssl_certfile": settings.cert_file,
        "ssl_keyfile": settings.key_file,
    }
    tls: dict[str, Any] = {name: str(path) for name, path in files.items() if path}
    async with contextlib.AsyncExitStack() as stack:
        client: Redis | RedisCluster
        try:
            if settings.cluster:
                client = RedisCluster.from_url(url, **options, **tls)
            else:
                pool = BlockingConnectionPool.from_url(url, **options, **tls)
                pool.connection_class(**pool.connection_kwargs)  # tries the options only
                if settings.sentinels:
                    tls["ssl"] = url.startswith("rediss://")
                    sentinel = await stack.enter_async_context(_sentinel(settings, tls))
                    pool = _sentinel_pool(url, sentinel, options | tls)
                client = _Primary.from_pool(pool)
        except TypeError:
            raise BadInput("redis.url: an option after its `?` is not known") from None
        except RedisClusterException:
            problem = "a cluster takes a host and a port, and no database"
            raise BadInput(f"redis.url: {problem}") from None
        stack.push_async_callback(client.aclose)
        yield client


def _sentinel(settings: RedisSettings, tls: dict[str, Any]) -> Sentinel:
    options = tls | {
        "password": read_secret(settings.sentinel_password, settings.sentinel_password_file),
        "socket_timeout": _SENTINEL_TIMEOUT_S,
        "socket_connect_timeout": _SENTINEL_TIMEOUT_S,
        "protocol": 2,
        "retry": Retry(NoBackoff(), 0),
    }
    return Sentinel(list(map(sentinel_address, settings.sentinels)), sentinel_kwargs=options)


def _sentinel_pool(url: str, sentinel: Sentinel, options: dict[str, Any]) -> _SentinelPool:
    # Unlike a host's, this name keeps its case.
    name = unquote(urlsplit(url).netloc.rpartition("@")[2].partition(":")[0])
    place = ("host", "port", "connection_class")
    given = {key: value for key, value in parse_url(url).items() if key not in place}
    return _SentinelPool(name, sentinel, **options | given)  # type: ignore[no-untyped-call]
