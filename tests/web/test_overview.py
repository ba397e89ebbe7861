"""The fleet's health page, its work list and their metrics."""

import csv
import io
import time
from datetime import UTC, datetime

from playwright.async_api import expect

from packwatch.health.report import Replacement
from packwatch.store.fleet import FleetView
from packwatch.web.survey import Survey
from tests.store.stored_fleet import alert, full_outlook, put_pack
from tests.web.reports import HOSTILE_NAMES
from tests.web.test_pages import SCROLLS_SIDEWAYS, page  # noqa: F401


def outlook(balancing_kwh=0.0, replacing_kwh=0.0, as_of_s=None):
    foreseen = full_outlook()
    foreseen.as_of_s, foreseen.advice.balancing_gain_kwh = as_of_s or time.time(), balancing_kwh
    if replacing_kwh:
        foreseen.advice.replacements = [Replacement(cells=[7], gain_kwh=replacing_kwh)]
    return foreseen


async def put_fleet(store):
    packs = {
        "sound": ([], outlook(0.2)),
        "stale": ([("telemetry_stale", "info")], None),
        "uneven": ([], outlook(9)),
        "weak": ([("low_capacity", "warning")], outlook(1, 2)),
        "weaker": ([("low_capacity", "warning")], outlook(1, 6)),
        "leaking": ([("self_discharge", "warning")], outlook(0.1)),
        "=1+1": ([("thermal_event", "critical")], None),
        HOSTILE_NAMES[0]: ([("imbalance", "info")], None),
    }
    for n, (name, (alerts, foreseen)) in enumerate(packs.items()):
        figures = {"soh": 0.97 - n / 50, "span_days": 100 + 90 * n, "full_cycles": 40 + 70 * n}
        firing = [alert(name, *kind) for kind in alerts]
        told = {"headline": firing[0].summary, "action": firing[0].action} if firing else {}
        labels = {"profile": "bus", "fleet": "north" if n % 2 else "south"}
        await put_pack(store, name, alerts=firing, outlook=foreseen, **labels, **figures, **told)
    await put_pack(store, "retired", outlook=outlook(20), soh=0.7, profile="bus", retired=True)
    await put_pack(store, "new")


async def test_work_is_listed_by_risk_and_then_by_gain(store, view_of):
    await put_fleet(store)
    async with view_of() as client:
        listed = (await client.get("/v1/work-list")).json()["jobs"]
        table = (await client.get("/v1/work-list.csv", params={"fleet": "south"})).text
        metrics = (await client.get("/metrics")).text
    assert [(job["pack_id"], job["risk"], job["gain_kwh"]) for job in listed] == [
        ("=1+1", "critical", None),
        ("leaking", "safety", 0.1),
        ("weaker", "range", 7),
        ("weak", "range", 3),
        (HOSTILE_NAMES[0], "low", None),
        ("uneven", "none", 9),
    ]
    assert [(row["pack_id"], row["gain_from"]) for row in csv.DictReader(io.StringIO(table))] == [
        ("'=1+1", ""),
        ("weaker", "replacing cell 7 and balancing"),
        ("uneven", "balancing"),
    ]
    assert 'packwatch_fleet_work_packs{risk="range"} 2.0' in metrics
    assert "packwatch_fleet_work_gain_kwh 19.1" in metrics


async def test_packs_fall_due_in_the_quarter_of_their_forecast(store):
    for name, ends in {"a": (2026, 2, 1), "b": (2026, 3, 31), "c": (2026, 4, 1)}.items():
        as_of_s = datetime(*ends, tzinfo=UTC).timestamp() - 1000 * 86_400
        await put_pack(store, name, outlook=outlook(as_of_s=as_of_s))
    await put_pack(store, "far", outlook=outlook(as_of_s=2e9))
    await put_pack(store, "worn", soh=0.79)
    await put_pack(store, "new")
    survey = Survey.of(await FleetView(store).snapshot())
    due = survey.due_by_quarter(datetime(2026, 3, 1, tzinfo=UTC).timestamp())
    expected = {"due": 2, "2026 Q1": 1, "2026 Q2": 1, "later": 1, "unknown": 1}
    assert {quarter: count for quarter, count in due.items() if count} == expected


async def test_the_page_shows_a_pack_among_its_peers(page, store, view_of, tmp_path):  # noqa: F811
    async with view_of() as client:
        assert "No pack has a fault" in (await client.get("/fleet")).text
    await put_fleet(store)
    async with view_of() as client:
        html = (await client.get("/fleet", params={"pack": "weak"})).text
    (file := tmp_path / "fleet.html").write_text(html, encoding="utf-8")
    await page.goto(file.as_uri())

    await expect(page.locator(".facts")).to_contain_text("9 packs in service")
    await expect(page.locator("#peers")).to_contain_text("lower SOH than 3 of its 7 peers")
    await expect(page.locator("#peers text.label")).to_have_text(["91.0", "91.0"])
    await expect(page.locator(".work tbody th").nth(4)).to_have_text(HOSTILE_NAMES[0])
    assert await page.locator("img").count() == 0
    assert not await page.evaluate(SCROLLS_SIDEWAYS)
