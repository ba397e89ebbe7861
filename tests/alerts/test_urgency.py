"""A critical alert reaches a person: it pages anew, and it waits behind no warning."""

import asyncio

import pytest

from packwatch.alerts.messages import as_message, read_event
from packwatch.alerts.receivers.teams import Teams
from packwatch.alerts.retries import Schedule
from packwatch.health.alert import Finding
from packwatch.health.alerting.book import AlertBook
from packwatch.store.receiver_queue import Claim, ReceiverQueue
from tests.alerts.parts import commit, delivering, event, send, until


def lived(*severities):
    """The events of one alert that takes these severities, acknowledged at each."""
    book = AlertBook("bus-1")
    for second, severity in enumerate(severities):
        finding = Finding("cell_overvoltage", severity, (2,), "High.", "Stop.")
        book.hold(finding, second)
        book.acknowledge(book.all()[0].id, "depot", second)
    book.resolve(finding.key, 9)
    return book.take_events()


def pages_and_open_incidents(requests):
    """As PagerDuty's docs have it: only a trigger whose key has no open incident pages."""
    pages, incidents = [], set()
    for call in (request.json for request in requests):
        if call["event_action"] == "resolve":
            incidents.remove(call["dedup_key"])
        elif call["event_action"] == "acknowledge":
            assert call["dedup_key"] in incidents
        elif call["dedup_key"] not in incidents:
            incidents.add(call["dedup_key"])
            pages.append(call["payload"]["severity"])
    return pages, incidents


@pytest.mark.parametrize("severities", [["critical"], ["info", "warning", "critical"]])
async def test_pagerduty_pages_at_each_severity_whichever_process_sends(listen, severities):
    endpoint, events = listen(), lived(*severities)
    for each in events:
        await send(endpoint.receiver("pagerduty", secret="key"), each)
    assert pages_and_open_incidents(endpoint.requests) == (severities, set())
    assert endpoint.requests[0].json["dedup_key"] == events[0].data.id


async def test_pagerduty_pages_again_for_events_without_their_history(listen):
    endpoint, grave = listen(), {"severity": "critical"}
    timeline = event(), event("acknowledged"), event(**grave), event("resolved", **grave)
    await send(endpoint.receiver("pagerduty", secret="key"), *timeline)
    assert pages_and_open_incidents(endpoint.requests) == (["warning", "critical"], set())


async def test_teams_gets_25_posts_at_most_and_warnings_leave_room(store, listen, monkeypatch):
    monkeypatch.setattr(Teams, "interval_s", 0.001)
    endpoint = listen()
    teams = endpoint.receiver("teams")
    await commit(store, *(event(pack_id=f"w{n}") for n in range(40)))
    async with delivering(store, teams), delivering(store, teams):
        await until(lambda: len(endpoint.taken) >= 15)
        await commit(store, *(event(pack_id=f"c{n}", severity="critical") for n in range(12)))
        await until(lambda: len(endpoint.taken) >= 25)
        await asyncio.sleep(0.3)
    assert [b"Critical" in each.body for each in endpoint.taken] == [False] * 15 + [True] * 10


async def queued(store, *events, **options):
    queue = ReceiverQueue(store, "r", "url", **options)
    taken = [await queue.requeue(as_message(e, e.model_dump_json().encode())) for e in events]
    return queue, taken


async def test_a_spent_quota_comes_back(store):
    queue, _ = await queued(store, event(pack_id="a"), event(pack_id="b"))
    quota = Teams.quota._replace(messages=1, kept_for_urgent=0)
    assert isinstance(await queue.claim(60, 0, quota), Claim)
    assert 250 < await queue.claim(60, 0, quota) <= quota.span_s
    await asyncio.sleep(0.02)
    assert isinstance(await queue.claim(60, 0, quota._replace(span_s=0.01)), Claim)


async def test_at_a_paced_receiver_a_critical_alert_passes_its_own_packs_warnings(store):
    timeline = [
        event(id="other"),
        event("resolved", id="earlier", severity="critical"),
        event(id="own"),
        event("resolved", id="other"),
        event(id="own", severity="critical"),
        event(id="later"),
    ]
    queue, _ = await queued(store, *timeline)
    order = []
    while len(order) < len(timeline):
        if isinstance(claim := await queue.claim(60, 0.001), Claim):
            order.append(timeline.index(read_event(claim.body)))
            await queue.finish(claim, 0)
    assert order == [1, 2, 4, 0, 3, 5]


async def test_a_critical_alert_does_not_wait_for_a_stuck_warning(store, listen):
    endpoint = listen(lambda request: 500 if request.json["data"]["id"] == "stuck" else 200)
    await commit(store, event(id="stuck"))
    async with delivering(store, endpoint.receiver(), schedule=Schedule(first_delay_s=300)):
        await until(lambda: endpoint.requests)
        await commit(store, event(id="fire", severity="critical"))
        await until(lambda: endpoint.taken, timeout_s=20)
    assert endpoint.taken[0].json["data"]["id"] == "fire"


async def test_a_queue_full_of_warnings_takes_a_critical_alert(store):
    _, taken = await queued(store, event(), event(), event(severity="critical"), capacity=1)
    assert taken == [True, False, True]
