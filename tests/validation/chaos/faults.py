"""Each fault strikes one part of the stack, lasts a while, and leaves that part healed."""

import contextlib
import signal
import time

from redis import RedisError
from redis.crc import key_slot

from tests.support.servers import in_step, migrate_slot, wait_until

SESSION_S = 3
# More than the sockets between two servers hold, so that what follows stays on the primary.
CLOG_BYTES = 12 << 20


@contextlib.contextmanager
def frozen(server):
    server.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        server.process.send_signal(signal.SIGCONT)


def worker_killed(stack, rng):
    worker = rng.choice(stack.workers)
    worker.kill()
    worker.start()


def worker_paused(stack, rng):
    with frozen(rng.choice(stack.workers)):
        time.sleep(rng.uniform(0.5, 1.5) * SESSION_S)


def worker_leaves_and_joins(stack, rng):
    worker = rng.choice(stack.workers)
    assert worker.terminate() == 0, worker.log[-3000:]
    worker.start()


def broker_restarted(stack, rng):
    stack.broker.kill()
    stack.broker.start()


def broker_paused(stack, rng):
    with frozen(stack.broker):
        time.sleep(rng.uniform(0.5, 2))


def receiver_down(stack, rng):
    stack.inbox.down = True
    time.sleep(rng.uniform(1, 3))
    stack.inbox.down = False


def redis_paused(stack, rng):
    with frozen(rng.choice(stack.nodes)):
        time.sleep(rng.uniform(0.5, 1.5))


def redis_disk_full(stack, rng):
    primary = owner(stack, rng.choice(stack.tags))
    primary.fill_disk(leave_bytes=4096)  # enough for the cluster's own configuration file
    time.sleep(rng.uniform(1, 2))
    primary.free_disk()


def redis_resharded(stack, rng):
    for tag in rng.sample(stack.tags, 3):
        source, all_primaries = owner(stack, tag), primaries(stack)
        target = rng.choice([node for node in all_primaries if node is not source])
        for _ in migrate_slot(key_slot(tag), source, target, all_primaries):
            time.sleep(0.04)
        await_health(stack)


def redis_failed_over(stack, rng):
    promote(replica_of(stack, owner(stack, rng.choice(stack.tags))))


def redis_primary_lost(stack, rng):
    """It dies with writes that it has acknowledged, and that its replica never gets."""
    tag = rng.choice(stack.tags)
    primary = owner(stack, tag)
    replica = replica_of(stack, primary)
    with frozen(replica):
        primary.client.set(tag + b"clog", bytes(CLOG_BYTES), px=1)
        clogged = primary.client.info("replication")["master_repl_offset"]
        time.sleep(rng.uniform(1, 2))
        written = primary.client.info("replication")["master_repl_offset"]
        primary.kill()
    promote(replica, "FORCE")
    if replica.client.info("replication")["second_repl_offset"] <= clogged:
        stack.undone_bytes.append(written - clogged)
    primary.start()


def promote(replica, *how):
    def promoted():
        with contextlib.suppress(RedisError):  # refused once it is the primary
            if time.monotonic() > again_s[0]:
                again_s[0] = time.monotonic() + 6  # an attempt lapses after 5 s
                replica.client.execute_command("CLUSTER", "FAILOVER", *how)
        return replica.client.role()[0] == b"master"

    again_s = [0.0]
    wait_until(promoted, "the replica's promotion")


def primaries(stack):
    return [node for node in stack.nodes if node.client.role()[0] == b"master"]


def replica_of(stack, primary):
    follows = [b"slave", b"127.0.0.1", primary.port]
    return next(node for node in stack.nodes if node.client.role()[:3] == follows)


def slots(node):
    """Each range of slots and its primary's port, as this node sees them."""
    return sorted((a, b, at[1]) for a, b, at, *_ in node.client.execute_command("CLUSTER", "SLOTS"))


def owner(stack, tag):
    port = next(
        port for first, last, port in slots(stack.nodes[0]) if first <= key_slot(tag) <= last
    )
    return next(node for node in stack.nodes if node.port == port)


def await_health(stack):
    """Return once the nodes agree, and each primary has its replica again."""

    def healthy():
        leading = primaries(stack)
        facts = [node.client.info("replication") for node in leading]
        return (
            [each["min_slaves_good_slaves"] for each in facts] == [1, 1, 1]
            and all(in_step(node) for node in stack.nodes if node not in leading)
            and all(n.client.cluster("INFO")["cluster_state"] == "ok" for n in stack.nodes)
            and all(slots(node) == slots(leading[0]) for node in stack.nodes)
        )

    wait_until(healthy, "the cluster to heal")


# The faults of different parts overlap. None stands for a round that spares the part.
DECKS = {
    "workers": [worker_killed, worker_paused, worker_paused, worker_leaves_and_joins],
    "redis": [
        redis_paused,
        redis_disk_full,
        redis_resharded,
        redis_failed_over,
        redis_primary_lost,
    ],
    "receiver": [receiver_down, receiver_down, None],
    "broker": [broker_restarted, *[broker_paused] * 9, None, None],
}
