"""Many packs going silent together."""

from dataclasses import replace

from packwatch.alerts.outages import Outages
from packwatch.store.outbox import Outbox
from tests.alerts.parts import BRISK, commit, delivering, event, until
from tests.service.conftest import serve as serve
from tests.service.test_settings import frames

LEAST, WAIT_S = 5, 60


def told(timeline):
    """What a receiver is told, for events of (second, kind, pack)."""
    outages, events = Outages(), []
    for now_s in range(0, 3000, 10):
        for _, kind, pack in (each for each in timeline if each[0] == now_s):
            stale = event(kind, f"bus-{pack}", type="telemetry_stale", severity="info")
            events += outages.take(stale, now_s, LEAST, WAIT_S)
        events += outages.settle(now_s, LEAST, WAIT_S)
        outages = Outages.model_validate_json(outages.model_dump_json())
    assert outages.open == []
    return events


def test_a_few_silent_packs_are_each_told_of_and_a_blip_is_not():
    timeline = [(0, "firing", 1), (10, "firing", 2), (20, "firing", 3), (30, "resolved", 3)]
    events = told([*timeline, (500, "resolved", 1), (500, "resolved", 2)])
    assert [(e.data.pack_id, e.data.status) for e in events] == [
        (pack_id, status) for status in ("firing", "resolved") for pack_id in ("bus-1", "bus-2")
    ]


def test_latecomers_and_stragglers_add_no_message_but_a_later_silence_does():
    timeline = [(10 * (n % 4), "firing", n) for n in range(40)] + [(200, "firing", 40)]
    timeline += [(1000 + 10 * n, "resolved", n) for n in range(1, 41)] + [(2500, "resolved", 0)]
    alarm, other, clear, _ = told([*timeline, (800, "firing", 99), (2600, "resolved", 99)])

    assert (alarm.data.pack_id, other.data.pack_id) == ("40 packs", "bus-99")
    assert (clear.type, clear.data.id) == ("alert.resolved", alarm.data.id)
    assert clear.data.summary.endswith("40 of them are back. Still silent: bus-0.")


async def test_people_hear_once_of_two_hundred_packs_from_two_processes(store, listen):
    slack, now_s = listen(), [0.0]
    options = {"schedule": replace(BRISK, outage_wait_s=WAIT_S), "clock": lambda: now_s[0]}
    waiting = f"{store.keys.prefix}:v1:{{receiver:slack}}:outage-events"

    async def reckoned():
        return not await Outbox(store).oldest() and not await store.redis.exists(waiting)

    def fleet(kind):
        return [event(kind, f"bus-{n}", type="telemetry_stale") for n in range(200)]

    async with (
        delivering(store, slack.receiver("slack"), **options),
        delivering(store, slack.receiver("slack"), **options),
    ):
        await commit(store, *fleet("firing"), event(pack_id="van-1"))
        await until(reckoned)
        await until(lambda: slack.taken)
        now_s[0] += WAIT_S
        await until(lambda: slack.taken[1:])
        await commit(store, *fleet("resolved"))
        await until(lambda: slack.taken[2:])
    other, alarm, clear = (request.json["text"] for request in slack.taken)
    assert "self discharge on van-1" in other
    assert "200 packs went silent together: bus-0, bus-1," in alarm
    assert clear.startswith("Resolved: telemetry stale on 200 packs")


async def test_the_service_tells_people_of_an_outage_and_programs_of_each_pack(serve, listen):
    people, program = listen(), listen()
    receivers = [people.receiver(outage_packs=2), program.receiver()]
    async with serve(receivers=receivers, engine={"stale_after_s": 0.5}) as (_, http):
        await http.post("/v1/telemetry", json=frames("bus-1", [0]) + frames("bus-2", [0]))
        await until(lambda: people.taken and program.taken[1:])
    assert people.news == [("2 packs", "firing")]
    assert sorted(program.news) == [("bus-1", "firing"), ("bus-2", "firing")]
