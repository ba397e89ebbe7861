"""The whole service as one context: what starts, for which role, and in what order it stops."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Collection, Coroutine
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from packwatch.alerts.delivery import deliver
from packwatch.alerts.retries import Schedule
from packwatch.config import Settings, rules_of
from packwatch.meters import Meters
from packwatch.service.http_server import DRAIN_S, listen, serving
from packwatch.service.reload import Reloader
from packwatch.service.roles import ALL, Role
from packwatch.service.store_probe import keep_probing, probe_store
from packwatch.store.connection import STORE_ERRORS, Store, open_store
from packwatch.stream.calibration import keep_calibrated
from packwatch.stream.http_source import HttpSource
from packwatch.stream.intake import Engine
from packwatch.stream.kafka_source import KafkaSource
from packwatch.stream.packs import Packs
from packwatch.stream.peers import keep_peers
from packwatch.stream.publisher import Outlet, Publisher
from packwatch.stream.readiness import Readiness
from packwatch.stream.refits import Publish, Refits
from packwatch.stream.silence import watch_silence
from packwatch.stream.workshop import Workshop
from packwatch.stream.writeback import Writeback
from packwatch.telemetry.formats.decoder import make_decoder
from packwatch.web import ingest
from packwatch.web.app import create_app


@dataclass(frozen=True, slots=True)
class Service:
    url: str
    store: Store
    packs: Packs
    meters: Meters
    readiness: Readiness
    reloader: Reloader


@contextlib.asynccontextmanager
async def running(
    settings: Settings, roles: Collection[Role] = ALL, clock: Callable[[], float] = time.time
) -> AsyncIterator[Service]:
    """Serve until the block is left, then drain. Raises `BadInput` before anything has started.

    Kafka and Redis need not be up: the service waits for them, and is not ready meanwhile. If a
    part fails in a way that it cannot outlive, the block is cancelled and the error raised.
    """
    writeback = Writeback(rules_of(settings), settings.http.base_url)
    kafka, tuning, meters = settings.kafka, settings.engine, Meters()
    readiness, publisher = Readiness(meters), Publisher(kafka) if kafka else None
    formats = kafka.formats if kafka else {}
    decoders = {topic: make_decoder(format_, Path()) for topic, format_ in formats.items()}

    async with contextlib.AsyncExitStack() as stack:
        listener = stack.enter_context(listen(settings.http))
        store = await stack.enter_async_context(open_store(settings.redis, settings.data_dir))
        await probe_store(store, readiness)
        if publisher:
            stack.push_async_callback(publisher.close)
        engine = Engine(store, writeback, meters, clock, tuning.max_packs, asyncio.Event())
        packs, group = Packs(engine), await stack.enter_async_context(asyncio.TaskGroup())

        def start(job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
            task = group.create_task(job)
            stack.callback(task.cancel)
            return task

        def sender(topic: str, rests: bool) -> Publish | None:
            return Outlet(publisher, topic, meters, rests).send if publisher else None

        routers = [ingest.router] if Role.INGEST in roles else []
        app = create_app(
            settings, store, packs, meters, readiness, routers, fleet=Role.API in roles
        )
        reloader = Reloader(app.state, writeback)

        workshop = app.state.workshop = Workshop(engine, packs, kafka, publisher)
        if "redis" not in readiness.problems():
            with contextlib.suppress(*STORE_ERRORS):
                await workshop.silences()
        start(workshop.run())
        if workshop.topic:
            start(workshop.topic.run())
        start(keep_probing(store, readiness))
        start(keep_calibrated(engine, tuning.calibrate_interval_s, Role.REFIT in roles))
        start(keep_peers(engine, tuning.calibrate_interval_s, Role.REFIT in roles))
        if Role.DELIVER in roles:
            send = sender(kafka.alerts_topic, rests=False) if kafka else None
            wake, schedule = engine.outbox_grew, Schedule(outage_wait_s=tuning.outage_wait_s)
            to = partial(deliver, store, meters=meters, publish=send, wake=wake, clock=clock)
            start(reloader.keep_delivering(partial(to, schedule=schedule)))
        if Role.REFIT in roles:
            send = sender(kafka.assessments_topic, rests=True) if kafka else None
            start(Refits(engine, packs, send, Role.INGEST in roles).run())
        if Role.INGEST in roles:
            caught_up: Callable[[], set[int]] = set
            if kafka and publisher:
                size = tuning.batch_records
                source = KafkaSource(
                    kafka, decoders, size, engine, publisher, readiness, workshop.catch_up
                )
                stack.push_async_callback(_drain, source, start(source.run()))
                caught_up = source.caught_up
            start(watch_silence(engine, packs, tuning, readiness, caught_up))

        app.state.http_source = HttpSource(engine, tuning.batch_records)
        app.state.backfill_source = HttpSource(engine, tuning.batch_records, backfill=True)
        await stack.enter_async_context(serving(app, listener))
        service = Service(settings.http.base_url, store, packs, meters, readiness, reloader)
        try:
            yield service
        except Exception as error:
            failure = error  # raised outside the task group, which would wrap it
        else:
            return
    raise failure


async def _drain(source: KafkaSource, task: asyncio.Task[None]) -> None:
    """Let the batch in hand finish. Giving up on it loses nothing: it is read again."""
    source.stopping.set()
    await asyncio.wait([task], timeout=DRAIN_S)
