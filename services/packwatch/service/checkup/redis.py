"""Checks that Redis answers, and that it will keep what it is given."""

from collections.abc import Iterator, Mapping
from typing import Any

from redis.asyncio.sentinel import MasterNotFoundError
from redis.exceptions import AuthenticationError, NoPermissionError, OutOfMemoryError

from packwatch.config import Settings
from packwatch.service.checkup.verdict import Verdict
from packwatch.store.connection import STORE_ERRORS, Store, open_store
from packwatch.store.embedded_files import OLDEST_MAJOR_VERSION, DiskFull, damaged_copies
from packwatch.store.scripts import Script
from packwatch.telemetry.errors import BadInput

_NEARLY_FULL = 0.9
_DISK_STATUSES = ("aof_last_write_status", "aof_last_bgrewrite_status", "rdb_last_bgsave_status")


async def check_redis(settings: Settings) -> list[Verdict]:
    try:
        async with open_store(settings.redis, settings.data_dir) as store:
            nodes = await _node_facts(store)
            flaws = [
                flaw
                for subject, facts in nodes.items()
                for flaw in _flaws(subject, facts, settings.redis.cluster)
            ]
            if store.is_cluster:
                flaws += await _open_slots(store)
            if not any(flaw.level == "problem" for flaw in flaws):
                await store.try_writing()
                await Script("return 1")(store.redis, [store.keys.shared("check")])
            for copy in damaged_copies(store.folder) if store.folder else ():
                text = f"its log was damaged, and what was whole has been recovered; remove {copy}"
                flaws.append(Verdict("warning", "redis", f"{text} once you have no use for it"))
    except (BadInput, DiskFull) as error:
        return [Verdict("problem", "redis", str(error))]
    except STORE_ERRORS as error:
        return [Verdict("problem", "redis", _remedy(error, settings.redis.cluster))]
    where = "answers" if settings.redis.url else f"embedded in {settings.data_dir}"
    return flaws or [Verdict("ok", "redis", f"{where}; keeps a log on disk and evicts nothing")]


async def _node_facts(store: Store) -> dict[str, Mapping[str, Any]]:
    """From INFO, as managed services often refuse CONFIG."""
    if not store.is_cluster:
        return {"redis": await store.redis.info()}
    await store.redis.initialize()
    return {
        f"redis {node.name}": await store.redis.info(target_nodes=node)
        for node in store.redis.get_primaries()
    }


async def _open_slots(store: Store) -> list[Verdict]:
    flaws = []
    for node in store.redis.get_primaries():
        known = await store.redis.execute_command("CLUSTER NODES", target_nodes=node)
        if any(each.get("migrations") for each in known.values()):
            text = (
                "a slot is being moved, and its packs wait until it has arrived; "
                "unless a resharding is under way, run redis-cli --cluster fix"
            )
            flaws.append(Verdict("problem", f"redis {node.name}", text))
    return flaws


def _flaws(subject: str, facts: Mapping[str, Any], as_cluster: bool) -> Iterator[Verdict]:
    version = str(facts.get("redis_version", OLDEST_MAJOR_VERSION))
    limit, policy = facts.get("maxmemory", 0), facts.get("maxmemory_policy", "noeviction")
    if int(version.partition(".")[0]) < OLDEST_MAJOR_VERSION:
        text = f"version {version} is too old; use Redis {OLDEST_MAJOR_VERSION} or later, or Valkey"
        yield Verdict("problem", subject, text)
    if facts.get("cluster_enabled") and not as_cluster:
        yield Verdict("problem", subject, "this is a cluster node; set redis.cluster = true")
    if "sentinel" in (facts.get("redis_mode"), facts.get("server_mode")):
        text = "this is a sentinel; list it in redis.sentinels, and name the primary in redis.url"
        yield Verdict("problem", subject, text)
        return
    if facts.get("role") == "slave":
        text = "this is a replica; point redis.url at the primary, or set redis.sentinels"
        yield Verdict("problem", subject, text)
    if any(facts.get(status) == "err" for status in _DISK_STATUSES):
        text = "it cannot write to its disk, which may be full; free some space, and see its log"
        yield Verdict("problem", subject, text)
    if facts.get("connected_slaves") and "min_slaves_good_slaves" not in facts:
        text = "a failover loses all that it takes while cut off; set min-replicas-to-write 1"
        yield Verdict("warning", subject, text)
    if policy.startswith("allkeys"):
        text = f"{policy} drops packs' state when memory is full; set maxmemory-policy noeviction"
        yield Verdict("problem" if limit else "warning", subject, text)
    if limit and (used := facts["used_memory"] / limit) >= _NEARLY_FULL:
        text = f"{used:.0%} of maxmemory is used, and intake pauses when it is full; raise it"
        yield Verdict("warning", subject, text)
    if not facts.get("aof_enabled"):
        text = "a restart loses all since the last snapshot, if any; set appendonly yes"
        yield Verdict("warning", subject, text)


def _remedy(error: Exception, as_cluster: bool) -> str:
    """By the kind of error only: its text might quote the URL."""
    if isinstance(error, AuthenticationError):
        return "refused the login; mend redis.password or redis.password_file"
    if isinstance(error, NoPermissionError):
        return "refused a command; allow this user INFO, scripts, and all keys under redis.prefix"
    if isinstance(error, MasterNotFoundError):
        keys = "redis.sentinels, sentinel_password, and the name in redis.url"
        return f"no sentinel names a primary; check {keys}"
    if isinstance(error, OutOfMemoryError):
        return "its memory is full; raise maxmemory"
    if "NOREPLICAS" in str(error):
        return "it has fewer replicas than min-replicas-to-write; start them, or lower that"
    keys = "redis.url, redis.cluster" if as_cluster else "redis.url"
    return f"does not answer ({type(error).__name__}); check {keys}, TLS, and that it runs"
