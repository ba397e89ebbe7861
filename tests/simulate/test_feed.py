import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packwatch.simulate.feed import to_http as http_module
from packwatch.simulate.feed.pacing import Undelivered, feed, on_the_clock, sped_up
from packwatch.simulate.feed.rows import Row, rows_in_order, rows_of
from packwatch.simulate.feed.to_file import to_file
from packwatch.simulate.feed.to_http import to_http
from packwatch.telemetry.block import NO_LABELS, to_blocks
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.frame import Frame, frame_from_json

ODD_VOLTS = st.sampled_from([None, 0.0, 65.535, -1.0, 65535.0])
ODD_DEGREES = st.sampled_from([-40.0, 255.0, 230.5, 640.0, 65535.0])
FRAMES = st.builds(
    Frame,
    pack_id=st.text(min_size=1, max_size=5),
    timestamp=st.floats(1.2e9, 1.9e9),
    current_a=st.none() | st.floats(-4000, 4000).map(lambda amperes: round(amperes, 9)),
    soc_percent=st.none() | st.floats(-5, 255),
    cell_voltages_v=st.lists(st.floats(0, 6) | ODD_VOLTS, min_size=1, max_size=4)
    | st.lists(st.floats(2000, 4300) | ODD_VOLTS, min_size=1, max_size=4),
    temperatures_c=st.lists(st.none() | st.floats(-38, 199) | ODD_DEGREES, max_size=2),
    fleet=st.none() | st.just("north"),
)


def row_at(time_s, cells=2):
    return Row("bus", NO_LABELS, time_s, 1.5, np.nan, [3.7] * cells, [])


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.lists(FRAMES, min_size=1, max_size=5))
def test_frames_sent_on_pack_into_the_same_bits(frames):
    blocks = to_blocks(frames, range(len(frames)))
    received = [frame_from_json(row.as_json()) for row in rows_in_order(blocks)]
    for sent, got in zip(blocks, to_blocks(received, range(len(frames))), strict=True):
        assert got.records.tobytes() == sent.records.tobytes()
        assert (got.pack_ids, got.labels) == (sent.pack_ids, sent.labels)


def test_a_frame_is_sent_as_a_person_would_write_it():
    text = (
        b'{"pack_id":"bus","timestamp":"2026-03-02T06:30:10Z","current_a":42.1,'
        b'"soc_percent":81.3,"cell_voltages_v":[3.912,null],"temperatures_c":[24.1]}'
    )
    (block,) = to_blocks([frame_from_json(text)], [0])
    assert next(rows_of(block)).as_json() == text


class Clock:
    def __init__(self, now_s):
        self.now_s, self.sent = now_s, []

    def __call__(self):
        return self.now_s

    async def sleep(self, seconds):
        self.now_s += seconds

    async def send(self, rows):
        self.sent.append((self.now_s, [row.time_s for row in rows]))


async def test_history_goes_at_once_and_live_frames_at_their_time():
    clock = Clock(100)
    rows = map(row_at, [10, 90, 110, 110, 120])
    await feed(rows, clock.send, on_the_clock, clock=clock, sleep=clock.sleep)
    assert clock.sent == [(100, [10, 90]), (110, [110, 110]), (120, [120])]


async def test_speed_divides_the_gaps():
    clock = Clock(5)
    rows = map(row_at, [1000, 1060, 1030, 1180])
    await feed(rows, clock.send, sped_up(60, clock), clock=clock, sleep=clock.sleep)
    assert clock.sent == [(5, [1000]), (6, [1060, 1030]), (8, [1180])]


async def test_batches_are_bounded_by_their_readings():
    clock = Clock(0)
    await feed([row_at(0, cells=1000)] * 120, clock.send)
    assert [len(times) for _, times in clock.sent] == [50, 50, 20]


@contextmanager
def answering(*statuses, body=b'{"rejected": []}'):
    """A server that gives these statuses in turn, and the requests that it saw."""
    requests, replies = [], iter(statuses)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            sent = self.rfile.read(int(self.headers["Content-Length"]))
            requests.append((self.path, self.headers["Authorization"], sent))
            self.send_response(next(replies))
            self.send_header("Retry-After", "0")
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", requests
        finally:
            server.shutdown()


async def post_one(url, token=None):
    reasons = []
    async with to_http(url, token, reasons.append) as send:
        await send([row_at(1.7e9)])
    return reasons


@pytest.fixture
def two_quick_retries(monkeypatch):
    monkeypatch.setattr(http_module, "RETRY_DELAYS_S", (0, 0))


async def test_a_long_wait_for_the_service_is_said(two_quick_retries, monkeypatch, caplog):
    monkeypatch.setattr(http_module, "NOTICED_DELAY_S", 0)
    with answering(503, 200, body=b'{"rejected": []}') as (url, _):
        await post_one(url, "secret")
    assert "(HTTP 503); trying again" in caplog.text


async def test_a_busy_service_gets_the_same_batch_again(two_quick_retries):
    with answering(429, 503, 200, body=b'{"rejected": [{"reason": "too old"}]}') as (url, seen):
        assert await post_one(url + "/", "secret") == ["too old"]
    assert seen == [("/v1/telemetry", "Bearer secret", row_at(1.7e9).as_json())] * 3


@pytest.mark.parametrize(
    ("statuses", "error", "message"),
    [
        ((503, 503, 503), Undelivered, "gave up .* HTTP 503"),
        ((404,), Undelivered, "HTTP 404"),
        ((401,), BadInput, "PACKWATCH_TOKEN"),
        ((200,), Undelivered, "not Packwatch's"),
    ],
)
async def test_frames_that_were_not_taken_are_an_error(two_quick_retries, statuses, error, message):
    with answering(*statuses, body=b"hello") as (url, seen), pytest.raises(error, match=message):
        await post_one(url)
    assert len(seen) == len(statuses)


async def test_csv_refuses_a_frame_that_does_not_fit_its_columns(tmp_path):
    async with to_file(tmp_path / "out.csv") as send:
        with pytest.raises(BadInput, match=r"write \.jsonl"):
            await send([row_at(1.7e9), row_at(1.7e9 + 1, cells=3)])
