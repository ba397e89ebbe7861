"""History that is loaded after the fact."""

import asyncio
import json
from dataclasses import replace

import pytest

from packwatch.cli.main import app
from packwatch.health.intake.backfill import end_backfill, feed_history, take_events
from packwatch.health.views.report import report_of
from packwatch.simulate.spec import Fault, Sensors
from packwatch.store.outbox import firing_alerts
from packwatch.telemetry.errors import BadInput
from tests.health.simulated import NMC
from tests.service.test_settings import frames
from tests.support.backfills import days_of, fed, misses, soh_history
from tests.support.servers import wait_until
from tests.support.workers import PACKWATCH, Inbox

HOT, DAY = (70, 70, 70), 8640  # in steps of the frames
SPARSE = replace(NMC, cell_count=6, sensors=Sensors(interval_s=60))


def test_history_beyond_the_packs_memory_gives_the_soh_history_of_frames_in_order():
    days = days_of(SPARSE, 64)
    first, second, live = days[:4], days[20:23], days[-2:]
    in_order, rules = fed(SPARSE, first + second + live)
    backfilled, _ = fed(SPARSE, live, first + second + first[:2] + live[-1:])

    history, reference = soh_history(backfilled, rules), soh_history(in_order, rules)
    assert history[0, 0] == reference[0, 0]
    assert len(history) >= len(reference) - 2
    assert not misses(history, reference)[1].any()
    assert backfilled.tally.accepted == in_order.tally.accepted
    assert backfilled.tally.duplicate == sum(map(len, first[:2] + live[-1:]))
    assert backfilled.odometer.moved_ah == pytest.approx(in_order.odometer.moved_ah, rel=0.01)

    newest_first = soh_history(*fed(SPARSE, live, second + first))
    apart_s = abs(newest_first[:, :1] - history[:, 0])
    assert max(apart_s.min(axis=0).max(), apart_s.min(axis=1).max()) < 2 * 86_400


def test_recent_history_diagnoses_a_pack_that_has_only_just_been_connected():
    spec = replace(NMC, faults=(Fault("low_capacity", cell=7, day=0, size=0.15),))
    *history, today = days_of(spec, 6)
    pack, rules = fed(spec, [today[:1]])
    for day in history:
        feed_history(pack, day, rules)
        assert take_events(pack) == []
    end_backfill(pack, rules)

    told = [(event.type, event.data.type, event.data.cells) for event in take_events(pack)]
    assert told == [("alert.firing", "low_capacity", [7])]
    assert report_of(pack, rules).soh is not None
    assert pack.window.newest == today[0].row


async def post(http, some, **query):
    (await http.post("/v1/telemetry", json=some, params=query)).raise_for_status()


async def heard(inbox, count):
    await asyncio.to_thread(wait_until, lambda: len(inbox.events()) >= count, "alerts")
    return [(event["type"], event["data"]["pack_id"]) for event in inbox.events()]


async def test_only_what_still_holds_is_sent_and_live_frames_are_always_heard(serve):
    with Inbox() as inbox:
        async with serve(receivers=inbox.receivers) as (service, http):
            cooled = frames("cooled", range(-20, 9), HOT) + frames("cooled", range(9, 99))
            await post(http, cooled + frames("hot", range(-20, 9), HOT), backfill=True)
            await post(http, frames("live", range(5), (55, 55, 55)))
            await post(http, frames("live", range(-20 - DAY, 9 - DAY), HOT), backfill=True)
            assert [a async for some in firing_alerts(service.store) for a in some] == []
            (listed,) = (await http.get("/v1/packs/hot")).json()["alerts"]
            assert listed["withheld"]

            for frame in frames("live", range(5, 12), (62, 62, 62)):
                await post(http, [frame])
                await post(http, frames("live", range(9 - DAY, 99 - DAY)), backfill=True)
            assert await heard(inbox, 1) == [("alert.firing", "live")]
            alerts = (await http.get("/v1/packs/live")).json()["alerts"]
            assert [alert["status"] for alert in alerts] == ["resolved", "firing"]

            await post(http, frames("cooled", [99]) + frames("hot", [9, 10], HOT))
            await post(http, frames("hot", range(11, 99)))
            later = (await heard(inbox, 3))[1:]
            assert later == [("alert.firing", "hot"), ("alert.resolved", "hot")]


async def test_a_replayed_log_is_told_of_once_when_its_pack_falls_silent(serve, tmp_path):
    log = frames("bus", range(-20, 9), HOT) + frames("bus", range(9, 99))
    (file := tmp_path / "log.jsonl").write_text(
        "\n".join(map(json.dumps, log + frames("bus", range(99, 120), HOT)))
    )
    with Inbox() as inbox:
        async with serve(receivers=inbox.receivers, engine={"settle_after_s": 0.5}) as (service, _):
            words = ["replay", str(file), "--backfill"]
            replay = await asyncio.create_subprocess_exec(*PACKWATCH, *words, "--http", service.url)
            assert await replay.wait() == 0
            assert await heard(inbox, 1) == [("alert.firing", "bus")]
            report = await service.packs.report("bus")
    assert inbox.events()[0]["data"]["id"] == report.alerts[1].id
    with pytest.raises(BadInput, match="topic for history"):
        app([*words, "--out", str(tmp_path / "out.jsonl")], standalone_mode=False)
