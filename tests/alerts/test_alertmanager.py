"""Against a real Alertmanager."""

import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import httpx
import pytest

from packwatch.alerts.receivers.alertmanager import Alertmanager
from packwatch.alerts.settings import ReceiverSettings
from packwatch.store.keys import shard_of
from tests.alerts.parts import (
    BRISK,
    HOSTILE,
    AlertmanagerServer,
    commit,
    delivering,
    event,
    send,
    until,
)
from tests.support.needs import ROOT


@pytest.fixture
def alertmanager(tmp_path):
    with AlertmanagerServer(tmp_path, ROOT / "deploy/alertmanager/alertmanager.yml") as server:
        yield server


@pytest.fixture
def receiver(alertmanager):
    return ReceiverSettings(kind="alertmanager", url=alertmanager.url, min_severity="warning")


@pytest.fixture
def firing(alertmanager):
    with httpx.Client(base_url=alertmanager.url) as client:
        yield lambda: client.get("/api/v2/alerts").json()


async def test_an_alert_fires_is_kept_firing_and_resolves(store, receiver, firing):
    names = {"pack_id": HOSTILE, "fleet": HOSTILE}
    async with delivering(store, receiver, schedule=replace(BRISK, refresh_s=0.2)):
        await commit(store, event(**names))
        (first,) = await until(firing)
        assert names.items() <= first["labels"].items()
        assert first["receivers"] == [{"name": "maintenance"}]
        await until(lambda: firing()[0]["endsAt"] > first["endsAt"])
    async with delivering(store, receiver):
        await commit(store, event("resolved", **names))
        await until(lambda: not firing())


async def test_a_new_alertmanager_learns_the_alerts_that_it_takes(store, receiver, firing):
    await commit(store, event(pack_id="a"), event(pack_id="b", severity="info"))
    await commit(store, event("resolved", pack_id="c"), event(pack_id="d"))
    await store.redis.delete(*(store.keys.outbox(shard_of(pack_id)) for pack_id in "abcd"))
    async with delivering(store, receiver):
        await until(lambda: len(firing()) >= 2)
    assert {alert["labels"]["pack_id"] for alert in firing()} == {"a", "d"}


async def test_a_silenced_alert_is_not_sent_with_those_that_are_kept_firing(receiver, firing):
    alertmanager = Alertmanager("alertmanager", receiver, time.time)
    await alertmanager.refresh([event(pack_id="a").data, event(pack_id="b", silenced=True).data])
    await alertmanager.aclose()
    assert [alert["labels"]["pack_id"] for alert in firing()] == ["a"]


async def test_a_graver_alert_replaces_the_former(receiver, firing):
    await send(receiver, event(), event(severity="critical"))
    assert [alert["labels"]["severity"] for alert in firing()] == ["critical"]


async def test_a_former_severity_from_another_process_is_inhibited(receiver, firing):
    await send(receiver, event())
    await send(receiver, event(severity="critical"))

    def states():
        return {alert["labels"]["severity"]: alert["status"]["state"] for alert in firing()}

    await until(lambda: states() == {"warning": "suppressed", "critical": "active"})


async def test_a_vehicle_clock_that_is_ahead_does_no_harm(receiver, firing):
    ahead = datetime.now(UTC) + timedelta(hours=3)
    await send(receiver, event(started_at=ahead))
    assert len(firing()) == 1
    await send(receiver, event("resolved", started_at=ahead))
    assert not firing()


async def test_the_url_may_name_the_api_and_the_secret_is_a_bearer_token(listen):
    endpoint = listen()
    url = f"{endpoint.url}/am/api/v2/alerts/"
    await send(ReceiverSettings(kind="alertmanager", url=url, secret="t0ken"), event())
    (request,) = endpoint.requests
    assert (request.path, request.headers["authorization"]) == ("/am/api/v2/alerts", "Bearer t0ken")
