import os
import re
import signal
import socket
import subprocess
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
import pytest
from redis import Redis

from packwatch.cli.demo import DEFAULT_PORT
from packwatch.cli.demo_inbox import inbox
from packwatch.simulate.showcase import showcase_fleet
from tests.support.workers import PACKWATCH


@pytest.fixture
def default_port_taken():
    with socket.socket() as squatter:
        with suppress(OSError):
            squatter.bind(("127.0.0.1", DEFAULT_PORT))
            squatter.listen()
        yield


@pytest.fixture
def folder():
    """Under pytest's own folder, the path of the store's socket can be too long for a socket."""
    with TemporaryDirectory() as name:
        yield Path(name)


@contextmanager
def demo_process(folder):
    """The demo, with its temporary files in `folder`. It must have ended tidily on leaving."""
    with subprocess.Popen(
        [*PACKWATCH, "demo", "--duration", "300"],
        env=os.environ | {"TMPDIR": str(folder)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as demo:
        try:
            yield demo
            rest = demo.communicate(timeout=60)[0]
        finally:
            demo.kill()
    assert demo.returncode == 0, rest
    assert "Traceback" not in rest
    assert not list(folder.iterdir())


def read_until(demo, words):
    return "".join(takewhile(lambda line: words not in line, demo.stdout))


def test_the_demo_finds_its_faults_serves_its_links_and_cleans_up(folder, default_port_taken):
    faulty = {spec.pack_id for spec in showcase_fleet(2e9) if spec.faults}
    with demo_process(folder) as demo:
        told = read_until(demo, "Live frames")
        links = re.findall(r"http://\S+", told.partition("Where to look")[2])
        pages = {link.split("/", 3)[3]: httpx.get(link, trust_env=False) for link in links}
        demo.terminate()

    assert "Traceback" not in told
    assert told.count("Webhook received, signature verified") >= len(faulty)
    assert f"Found {len(faulty)} of {len(faulty)} planted faults" in told
    gain = re.search(r"promised ([\d.]+) kWh, and gained ([\d.]+) kWh", told)
    assert float(gain[2]) == pytest.approx(float(gain[1]), rel=0.2)
    assert 'alerts_confirmed_ratio{type="low_capacity"} 1.0' in pages["metrics"].text
    assert [page.status_code for page in pages.values()] == [200] * 5
    alerts = [a for a in pages["v1/alerts"].json()["alerts"] if a["severity"] != "info"]
    assert {alert["pack_id"] for alert in alerts} == faulty


def test_ctrl_c_in_the_middle_of_the_history_leaves_no_store_running(folder):
    with demo_process(folder) as demo:
        read_until(demo, "Sending it")
        [socket_file] = folder.rglob("socket")
        with Redis(unix_socket_path=str(socket_file)) as store:
            store_pid = store.info("server")["process_id"]
        os.killpg(demo.pid, signal.SIGINT)
    with pytest.raises(ProcessLookupError):
        os.kill(store_pid, 0)


def test_a_port_that_was_asked_for_must_be_free(run):
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        result = run("demo", "--port", squatter.getsockname()[1])
    assert result.code == 2
    assert "choose another with --port" in result.err


def test_the_inbox_turns_away_a_wrong_signature():
    heard = []
    headers = {"webhook-id": "msg_1", "webhook-timestamp": "1", "webhook-signature": "v1,AAAA"}
    with inbox(heard.append) as receiver:
        url = receiver.url.get_secret_value()
        reply = httpx.post(url, content=b"{}", headers=headers, trust_env=False)
    assert (reply.status_code, heard) == (401, [])
