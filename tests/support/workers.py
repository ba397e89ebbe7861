"""`packwatch serve` as a real process, and a real receiver for its webhooks."""

import base64
import json
import signal
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote

import httpx
import tomli_w
from prometheus_client.parser import text_string_to_metric_families
from standardwebhooks import Webhook

from tests.support.needs import free_port
from tests.support.servers import Server, wait_until

PACKWATCH = [sys.executable, "-m", "packwatch"]
SECRET = "whsec_" + base64.b64encode(b"a key that only the tests use!!!").decode()


def write_profile(path, profile):
    path.write_text(tomli_w.dumps(profile.model_dump(mode="json", exclude_defaults=True)))
    return str(path)


class Worker(Server):
    """Keyword arguments are the configuration's tables."""

    def __init__(self, folder, *, roles=(), command=PACKWATCH, **tables):
        super().__init__(folder)
        self.url = f"http://127.0.0.1:{self.port}"
        self.http = httpx.Client(base_url=self.url, timeout=60, trust_env=False)
        self.config = folder / "packwatch.toml"
        http = {"port": self.port, "public_url": "http://packwatch.example"}
        self.config.write_text(tomli_w.dumps({"http": http, **tables}))
        self.command = [*command, "serve", "--config", self.config]
        self.command += [word for role in roles for word in ("--role", role)]

    def start(self):
        self.spawn(self.command)

    def answers(self):
        return super().answers() and self.http.get("/healthz").is_success

    def terminate(self):
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(60)

    @property
    def log(self):
        return (self.folder / "server.log").read_text()

    def ready(self):
        return self.http.get("/readyz").is_success

    def post(self, frames):
        body = "\n".join(map(json.dumps, frames))
        return self.http.post("/v1/telemetry", content=body).raise_for_status().json()

    def report(self, pack_id):
        response = self.http.get(f"/v1/packs/{quote(pack_id, safe='')}")
        return response.json() if response.is_success else None

    def metric(self, name, **labels):
        """The sum of the matching samples; None if there is none."""
        families = text_string_to_metric_families(self.http.get("/metrics").text)
        values = [
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else None

    def wait_for_frames(self, pack_id, count):
        """The pack's report, once this many of its records are accounted for."""

        def counted():
            report = self.report(pack_id)
            if report and sum(report["frames"].values()) >= count:
                return report
            time.sleep(0.2)
            return None

        return wait_until(counted, f"{count} records of {pack_id}", timeout_s=180)


class Inbox:
    """Keeps each webhook whose signature the `standardwebhooks` package accepts."""

    def __init__(self):
        self.messages = []  # (webhook id, body, monotonic time of arrival)
        self.down = False
        inbox, messages = self, self.messages

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def do_POST(self):
                body = self.rfile.read(int(self.headers["content-length"]))
                event = Webhook(SECRET).verify(body, dict(self.headers))
                if not (down := inbox.down):
                    messages.append((self.headers["webhook-id"], event, time.monotonic()))
                self.send_response(503 if down else 204)
                self.send_header("content-length", "0")
                self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", free_port()), Handler)
        self._server.handle_error = lambda *_: None  # senders are killed mid-request
        url = f"http://127.0.0.1:{self._server.server_port}/hook"
        self.receivers = [{"kind": "webhook", "url": url, "secret": SECRET}]

    def events(self):
        """The bodies in their order of arrival, without the repeats under one id."""
        first = {}
        for message_id, event, _ in list(self.messages):
            first.setdefault(message_id, event)
        return list(first.values())

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
