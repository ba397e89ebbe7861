"""What the delivery tests are made of: events, a receiving server, and a running `deliver`."""

import asyncio
import contextlib
import json
import threading
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from packwatch.alerts.delivery import deliver
from packwatch.alerts.receivers.kinds import open_receivers
from packwatch.alerts.retries import Schedule
from packwatch.alerts.settings import ReceiverSettings
from packwatch.health.alert import Alert, AlertEvent
from packwatch.meters import Meters
from packwatch.store.keys import shard_of
from packwatch.store.receiver_queue import ReceiverQueue
from tests.support.needs import program
from tests.support.servers import Server

SECRET = "whsec_cGFja3dhdGNoIHRlc3Qgc2lnbmluZyBrZXkgMDEyMzQ1"
HOSTILE = "<!channel> <b>\"&'</b> {{DATE(x)}} {a}/b [c](d) =1+1 *e*"
STARTED = datetime(2026, 3, 2, 6, 30, 10, tzinfo=UTC)
BRISK = Schedule(poll_s=0.02, idle_s=0.05, first_delay_s=0.02, longest_delay_s=0.1)


def event(kind="firing", pack_id="bus-1", **changes):
    resolved = kind == "resolved"
    fields = {
        "id": f"{pack_id}-a"[-32:],
        "type": "self_discharge",
        "severity": "warning",
        "pack_id": pack_id,
        "cells": [82],
        "status": "resolved" if resolved else "firing",
        "started_at": STARTED,
        "resolved_at": STARTED if resolved else None,
        "summary": "Cell 82 is losing charge.",
        "action": "Inspect it.",
        "evidence": {"leak_ma": 12.5},
        "url": "http://127.0.0.1/packs/bus-1",
    }
    return AlertEvent(type=f"alert.{kind}", timestamp=STARTED, data=Alert(**fields | changes))


async def commit(store, *events):
    """Leave in Redis what a commit does: the events, and each pack's newest alert."""
    for each in events:
        pack_id, alerts = each.data.pack_id, f"[{each.data.model_dump_json()}]"
        await store.redis.hset(store.keys.alerts(shard_of(pack_id)), pack_id, alerts)
        await store.redis.xadd(
            store.keys.outbox(shard_of(pack_id)), {"event": each.model_dump_json()}
        )


async def until(condition, timeout_s=60):
    async with asyncio.timeout(timeout_s):
        while True:
            value = condition()
            if value := await value if asyncio.iscoroutine(value) else value:
                return value
            await asyncio.sleep(0.02)


@contextlib.asynccontextmanager
async def delivering(store, *receivers, publish=None, schedule=BRISK, clock=time.time):
    """Run `deliver`, and yield a function that reads one of its meters."""
    meters = Meters()
    options = {"publish": publish, "wake": asyncio.Event(), "clock": clock, "schedule": schedule}
    task = asyncio.create_task(deliver(store, receivers, meters, **options))
    try:
        yield lambda name, **labels: meters.registry.get_sample_value(f"packwatch_{name}", labels)
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


async def send(settings, *events):
    """Give events straight to one receiver, and return the last outcome."""
    async with open_receivers([settings], None, time.time) as (receiver,):
        return [await receiver.send(each) for each in events][-1]


async def queue_of(store, settings):
    async with open_receivers([settings], None, time.time) as (receiver,):
        return ReceiverQueue(store, receiver.name, receiver.address)


async def failures_of(queue):
    return [failure async for failure in queue.failures()]


@dataclass
class Request:
    path: str
    headers: dict
    body: bytes
    arrived_s: float
    status: int | None = None

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def news(self):
        return self.json["data"]["pack_id"], self.json["type"].removeprefix("alert.")


class Endpoint(ThreadingHTTPServer):
    """Records requests. `answer(request)` gives a status, and then maybe headers and a body."""

    request_queue_size = 128

    def __init__(self, answer=lambda _: 200, port=0, tls=None):
        super().__init__(("127.0.0.1", port), _Handler)
        self.answer = answer
        self.requests = []
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        self.released = threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    @property
    def taken(self):
        return [request for request in self.requests if request.status in range(200, 300)]

    @property
    def news(self):
        return [request.news for request in self.taken]

    def receiver(self, kind="webhook", **options):
        return ReceiverSettings(kind=kind, url=f"{self.url}/hook", **options)

    def hang(self, _):
        self.released.wait(120)
        return 503

    def handle_error(self, *_):
        """Clients are killed and time out on purpose."""

    def close(self):
        self.released.set()
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        headers = {name.lower(): value for name, value in self.headers.items()}
        request = Request(self.path, headers, body, time.time())
        self.server.requests.append(request)
        answer = self.server.answer(request)
        request.status, extra, *reply = answer if isinstance(answer, tuple) else (answer, {})
        reply = b"".join(reply)
        self.send_response(request.status)
        for name, value in {"content-length": str(len(reply)), **extra}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(reply)

    def log_message(self, *_):
        """Keep the tests' output clean."""


class AlertmanagerServer(Server):
    """The real program, with the configuration that is deployed."""

    def __init__(self, folder, config):
        super().__init__(folder)
        self.config = config
        self.url = f"http://127.0.0.1:{self.port}"

    def start(self):
        options = {
            "config.file": self.config,
            "storage.path": self.folder,
            "web.listen-address": f"127.0.0.1:{self.port}",
            "cluster.listen-address": "",
        }
        binary = program("prometheus-alertmanager", "alertmanager")
        self.spawn([binary, *(f"--{name}={value}" for name, value in options.items())])
