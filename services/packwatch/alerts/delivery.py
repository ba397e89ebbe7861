"""Delivery: from the outbox into each receiver's queue, and from there to the receiver.

Every step is safe to repeat and to run in many processes at once, and none keeps anything in
memory that matters. So a crash, an outage or an emptied Redis needs no recovery of its own.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Sequence

from packwatch.alerts.courier import Courier, wait_for
from packwatch.alerts.messages import as_message, read_event
from packwatch.alerts.outage_desk import OutageDesk
from packwatch.alerts.receivers.alertmanager import Alertmanager
from packwatch.alerts.receivers.base import Clock
from packwatch.alerts.receivers.kinds import open_receivers
from packwatch.alerts.receivers.topic import Publish
from packwatch.alerts.retries import Schedule
from packwatch.alerts.settings import ReceiverSettings
from packwatch.meters import Meters
from packwatch.store.connection import STORE_ERRORS, Store
from packwatch.store.outbox import ENTRIES_PER_SHARD, Entry, Outbox, firing_alerts
from packwatch.store.receiver_queue import ReceiverQueue
from packwatch.store.replicas import NotReplicated, replicated

log = logging.getLogger(__name__)

_SCHEDULE = Schedule()
_MOST_ENTRIES_PER_SHARD = 1024


async def deliver(
    store: Store,
    receivers: Sequence[ReceiverSettings],
    meters: Meters,
    *,
    publish: Publish | None,
    wake: asyncio.Event,
    clock: Clock = time.time,
    schedule: Schedule = _SCHEDULE,
) -> None:
    """Deliver alert events until cancelled: at least once, and in order for each alert.

    `publish(key, value)` sends to the alerts topic. Set `wake` after adding to the outbox, to
    spare the wait for the next poll.
    """
    async with open_receivers(receivers, publish, clock) as opened, asyncio.TaskGroup() as tasks:
        couriers = []
        for receiver in opened:
            queue = ReceiverQueue(store, receiver.name, receiver.address)
            couriers.append(Courier(receiver, queue, meters, schedule, clock))
            tasks.create_task(couriers[-1].run())
            tasks.create_task(_measure(receiver.name, queue, meters, schedule))
            if receiver.outage_packs:
                desk = couriers[-1].desk = OutageDesk(store, receiver, queue, schedule, clock)
                tasks.create_task(desk.run(couriers[-1].wake))
            if isinstance(receiver, Alertmanager):
                tasks.create_task(_keep_firing(store, receiver, queue, schedule))
        tasks.create_task(_dispatch(store, couriers, meters, wake, schedule))


async def _dispatch(
    store: Store,
    couriers: Sequence[Courier],
    meters: Meters,
    wake: asyncio.Event,
    schedule: Schedule,
) -> None:
    outbox, was_away = Outbox(store), False
    while True:
        wake.clear()
        try:
            await _empty(store, outbox, couriers)
        except STORE_ERRORS as error:
            meters.outages.labels("redis").inc()
            if not was_away:
                log.warning("alerts wait until Redis answers again (%s)", type(error).__name__)
            was_away = True
            await asyncio.sleep(schedule.idle_s)
        else:
            was_away = False
            await wait_for(wake, schedule.poll_s)


async def _empty(store: Store, outbox: Outbox, couriers: Sequence[Courier]) -> None:
    """On a cluster the queues are on other servers than the outbox, and may fail over alone."""
    count = ENTRIES_PER_SHARD
    while entries := await outbox.oldest(count):
        try:
            async with replicated(store):
                await _queue(entries, couriers)
        except NotReplicated:
            # These are being delivered, and must not hide newer ones while they have to stay.
            count = min(2 * count, _MOST_ENTRIES_PER_SHARD)
        else:
            await outbox.remove(entries)


async def _queue(entries: Sequence[Entry], couriers: Sequence[Courier]) -> None:
    events = [read_event(entry.body) for entry in entries]
    for courier in couriers:
        arrivals = [
            (entry, as_message(event, entry.body))
            for entry, event in zip(entries, events, strict=True)
            if event is None or courier.receiver.wants(event)
        ]
        if courier.desk:
            arrivals = await courier.desk.divert(arrivals)
        if arrivals:
            await courier.queue.add(arrivals)
            courier.wake.set()


async def _measure(name: str, queue: ReceiverQueue, meters: Meters, schedule: Schedule) -> None:
    while True:
        with contextlib.suppress(*STORE_ERRORS):
            backlog = await queue.backlog()
            meters.outbox_depth.labels(name).set(backlog.waiting)
            meters.outbox_age.labels(name).set(backlog.oldest_s)
            meters.outbox_failed.labels(name).set(backlog.failed)
            meters.receiver_disabled.labels(name).set(backlog.gone)
        await asyncio.sleep(schedule.idle_s)


async def _keep_firing(
    store: Store, receiver: Alertmanager, queue: ReceiverQueue, schedule: Schedule
) -> None:
    """Re-send from the packs' own alerts, so that an erased pack ends and a rebuilt one goes on."""
    while True:
        with contextlib.suppress(*STORE_ERRORS):
            if await queue.take_turn(schedule.refresh_s) and not (await queue.backlog()).gone:
                await _refresh(store, receiver)
        await asyncio.sleep(schedule.refresh_s / 10)


async def _refresh(store: Store, receiver: Alertmanager) -> None:
    problem = ""
    async for alerts in firing_alerts(store):
        outcome = await receiver.refresh(alerts)
        problem = outcome.reason or problem
        if outcome.result == "unavailable":
            break
    if problem:
        log.warning("receiver %s: firing alerts were not re-sent: %s", receiver.name, problem)
