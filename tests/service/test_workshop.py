"""The workshop's routes on the running service, with a real receiver."""

import asyncio
import csv
import io
import time

import pytest

from tests.support.frames import START_S, frame
from tests.support.incidents import Scene, runaway
from tests.support.servers import wait_until
from tests.support.workers import Inbox

HOUR = {"until": time.time() + 3600}
TYPED = '"status":"firing" <!channel>\r\n=1+1'


@pytest.fixture
def inbox():
    with Inbox() as opened:
        yield opened


async def post(http, path, **body):
    return (await http.post(path, json=body)).raise_for_status().json()


async def send(http, pack_id, start_s=0, volts=4.45, count=8):
    """Frames with cell 2 at this voltage. Returns the pack's alerts."""
    frames = [frame(start_s + 10 * n, {2: volts}, pack_id=pack_id) for n in range(count)]
    (await http.post("/v1/telemetry", json=frames)).raise_for_status()
    return (await http.get("/v1/alerts", params={"pack_id": pack_id})).json()["alerts"]


async def heard(http, inbox, count):
    """All that the receiver got, once that is this many events and a later alert has come too."""
    marker = f"marker-{time.monotonic()}"
    await send(http, marker)

    def enough():
        events = [(e["data"]["pack_id"], e["type"][6:]) for e in inbox.events()]
        own = sorted((e for e in events if not e[0].startswith("marker")), key=lambda e: e[0])
        return (marker, "firing") in events and len(own) >= count and [own]

    return (await asyncio.to_thread(wait_until, enough, "the webhooks"))[0]


async def test_a_silence_holds_alerts_and_then_sends_those_that_still_fire(serve, inbox):
    async with serve(receivers=inbox.receivers) as (_, http):
        await send(http, "bus-told")
        silence = await post(http, "/v1/silences", pack_id="bus-*", reason="bench", **HOUR)
        await post(http, "/v1/silences", pack_id="van", types=["low_soh"], **HOUR)
        (lasting,) = await send(http, "bus-lasting")
        assert (lasting["status"], lasting["silenced"]) == ("firing", True)
        await send(http, "van")
        await send(http, "bus-passing")
        for pack_id in ("bus-passing", "bus-told"):
            await send(http, pack_id, 80, volts=3.8, count=80)
        sent = [("bus-told", "firing"), ("bus-told", "resolved"), ("van", "firing")]
        assert await heard(http, inbox, 3) == sent

        (await http.delete(f"/v1/silences/{silence['id']}")).raise_for_status()
        assert await heard(http, inbox, 4) == [("bus-lasting", "firing"), *sent]
        assert len((await http.get("/v1/silences")).json()["silences"]) == 1
        assert (await http.delete(f"/v1/silences/{silence['id']}")).status_code == 404


async def test_a_silence_ends_by_itself_and_never_holds_a_thermal_event(serve, inbox):
    scene, ahead_s = Scene.of(1), [0]
    runaway(scene)
    async with serve(lambda: time.time() + ahead_s[0], receivers=inbox.receivers) as (_, http):
        await post(http, "/v1/silences", pack_id="[pq]", until=time.time() + 120)
        await send(http, "q")
        await http.post("/v1/telemetry", json=scene.frames())
        assert {pack_id for pack_id, _ in await heard(http, inbox, 1)} == {"p"}
        ahead_s[0] = 121
        await asyncio.to_thread(
            wait_until, lambda: any(e["data"]["pack_id"] == "q" for e in inbox.events()), "q"
        )
        assert (await http.get("/v1/silences")).json() == {"silences": []}


async def test_retiring_and_erasing_resolve_and_erasing_leaves_nothing(serve, inbox):
    async with serve(receivers=inbox.receivers) as (service, http):
        (alert,) = await send(http, "gone")
        (old,) = await send(http, "old")
        await post(http, f"/v1/alerts/{old['id']}/outcome", outcome="other_cause", text=TYPED)
        await post(http, "/v1/records/old", kind="retired")
        await post(http, "/v1/records/gone", kind="note", text="a note")
        await post(http, f"/v1/alerts/{alert['id']}/outcome", outcome="confirmed")
        await post(http, "/v1/silences", pack_id="gone", **HOUR)
        export = (await http.get("/v1/exports/gone")).json()
        assert [len(export[part]) for part in ("records", "outcomes", "silences")] == [1, 1, 1]

        assert (await http.delete("/v1/packs/gone")).status_code == 204
        await send(http, "old", 1000)
        both = [(pack_id, what) for pack_id in ("gone", "old") for what in ("firing", "resolved")]
        assert await heard(http, inbox, 4) == both
        assert (await http.get("/v1/records/gone")).status_code == 404
        redis = service.store.redis
        async for key in redis.scan_iter(f"{service.store.keys.prefix}:*", _type="hash"):
            if b"receiver" not in key:
                assert b"gone" not in key + repr(await redis.hgetall(key)).encode()
        assert 'confirmed_ratio{type="cell_overvoltage"} 0.0' in (await http.get("/metrics")).text
        assert TYPED in [event["data"]["outcome_text"] for event in inbox.events()]


async def test_the_confirmed_share_counts_each_alert_once(serve):
    async with serve() as (_, http):
        alerts = [(await send(http, pack_id))[0] for pack_id in "abcd"]
        verdicts = zip(
            "0012", ("other_cause", "confirmed", "confirmed", "no_fault_found"), strict=True
        )
        for index, outcome in verdicts:
            path = f"/v1/alerts/{alerts[int(index)]['id']}/outcome"
            await post(http, path, outcome=outcome, text="seen", by="night shift")
        (shown,) = (await http.get("/v1/packs/a")).json()["alerts"]
        assert (shown["outcome"], shown["outcome_text"]) == ("confirmed", "seen")
        metrics = (await http.get("/metrics")).text
        assert 'alerts_confirmed_ratio{type="cell_overvoltage"} 0.666' in metrics
        assert "67%" in (await http.get("/")).text


async def test_an_alert_s_frames_come_as_json_and_as_csv_that_stays_text(serve):
    async with serve() as (_, http):
        await send(http, "=1+1", volts=3.8)
        (alert,) = await send(http, "=1+1", 80)
        await send(http, "=1+1", 160, count=4)
        path = f"/v1/alerts/{alert['id']}/frames"
        frames = (await http.get(path)).json()["frames"]
        rows = list(csv.DictReader(io.StringIO((await http.get(f"{path}?format=csv")).text)))
    assert [f["cell_voltages_v"][1] for f in frames] == [3.8] * 8 + [4.45] * 12
    assert [float(row["cell_2_v"]) for row in rows] == [3.8] * 8 + [4.45] * 12
    assert {row["pack_id"] for row in rows} == {"'=1+1"}


async def test_what_cannot_be_true_is_refused_with_the_reason(serve):
    refused = [
        ("/v1/records/p", {"kind": "cells_replaced"}, "needs cells"),
        ("/v1/records/p", {"kind": "cells_replaced", "cells": [9]}, "cells 1 to 8"),
        ("/v1/records/p", {"kind": "cells_replaced", "cells": [0]}, "cells"),
        ("/v1/records/p", {"kind": "capacity_test", "capacity_ah": -1}, "capacity_ah"),
        ("/v1/records/p", {"kind": "note", "text": " "}, "needs text"),
        ("/v1/records/p", {"kind": "note", "text": "x" * 2001}, "text"),
        ("/v1/records/p", {"kind": "balanced", "at": time.time() + 1e6}, "future"),
        ("/v1/records/p", {"kind": "balanced", "at": "0001-01-01T00:00:00+09:00"}, "year"),
        ("/v1/silences", {"pack_id": "*", "until": START_S - 1e8}, "has passed"),
        ("/v1/silences", {"pack_id": "*", "types": ["fire"], **HOUR}, "types"),
    ]
    async with serve() as (_, http):
        await send(http, "p")
        for path, body, reason in refused:
            reply = await http.post(path, json=body)
            assert (reply.status_code, reason in reply.json()["detail"]) == (422, True), body
        assert (await http.post("/v1/records/q", json={"kind": "balanced"})).status_code == 404
        assert (await http.get("/v1/alerts/none/frames")).status_code == 404
        assert (await http.get("/v1/records/p")).json() == {"records": []}


async def test_only_the_operate_right_changes_anything_and_never_from_another_site(serve):
    auth = {f"{right}_tokens": [right] for right in ("ingest", "read", "operate", "admin")}
    async with serve(auth=auth) as (_, http):

        def use(token):
            http.headers["authorization"] = f"Bearer {token}"

        use("ingest")
        await http.post("/v1/telemetry", json=[frame(10 * n, {2: 4.45}) for n in range(8)])
        use("operate")
        silence = await post(http, "/v1/silences", pack_id="p", **HOUR)
        (alert,) = (await http.get("/v1/alerts")).json()["alerts"]
        paths = (
            "/records/p",
            "/silences",
            *(f"/alerts/{alert['id']}/{verb}" for verb in ("outcome", "acknowledge")),
        )
        changes = [("POST", prefix + path) for path in paths for prefix in ("", "/v1")]
        changes += [
            ("DELETE", f"/v1/silences/{silence['id']}"),
            ("POST", f"/silences/{silence['id']}/end"),
        ]
        assert (await http.delete("/v1/packs/p")).status_code == 403

        use("admin")
        before = (await http.get("/v1/exports/p")).json()
        for token, site in (("read", "none"), ("ingest", "none"), ("admin", "cross-site")):
            use(token)
            for method, path in changes:
                reply = await http.request(method, path, headers={"sec-fetch-site": site}, json={})
                assert reply.status_code == 403, (token, path)
        assert (await http.get("/v1/exports/p")).json() == before
        assert await post(http, "/v1/records/p", kind="balanced")
