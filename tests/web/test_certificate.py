"""The certificate, on a phone and as printed."""

import re
from dataclasses import replace
from typing import get_args

import pytest
from playwright.async_api import expect

from packwatch.cli.main import app
from packwatch.health.alert import AlertType
from packwatch.health.records import Gain, Record
from packwatch.health.report import Trends
from packwatch.simulate.spec import Fault
from packwatch.telemetry.errors import BadInput
from packwatch.web.certificate import certificates_html
from tests.health.simulated import NMC, live
from tests.store.stored_fleet import alert
from tests.web.reports import HOSTILE_NAMES, bare_report, extremes_report
from tests.web.test_pages import SCROLLS_SIDEWAYS, analysed, page  # noqa: F401

WEAK = replace(NMC, faults=(Fault("low_capacity", cell=7, day=0, size=0.15),))


def crowded(report):
    """With more of everything than a sheet has room for."""
    at, name = report.last_timestamp, "W" * 256
    work = Record(
        id="r",
        pack_id=name,
        kind="cells_replaced",
        cells=list(range(1, 9)),
        at=at,
        entered_at=at,
        by=HOSTILE_NAMES[0] * 4,
        gain=Gain(gained_kwh=1.25),
    )
    alerts = [
        alert(name, status=status).model_copy(update={"type": kind, "summary": "Cell 7 is. " * 40})
        for kind in get_args(AlertType)
        for status in ("firing", "resolved")
    ]
    names = dict.fromkeys(("pack_id", "vehicle_id", "fleet"), name)
    return report.model_copy(update=names | {"alerts": alerts, "records": [work] * 30})


async def test_each_pack_gets_one_sheet_with_its_true_figures(page, tmp_path):  # noqa: F811
    report, trends = analysed(WEAK, 5)
    packs = [(report, trends), (crowded(report), trends)]
    packs += [(extremes_report(), Trends()), (bare_report(), Trends())]
    (file := tmp_path / "sheets.html").write_text(certificates_html(packs, 1.8e9), encoding="utf-8")
    await page.goto(file.as_uri())

    weak, busy, _, bare = await page.locator("article").all()
    await expect(weak).to_contain_text(
        f"{100 * report.soh.low:.1f} to {100 * report.soh.high:.1f}%"
    )
    await expect(weak.get_by_role("row", name="Capacity").locator("td").first).to_contain_text(
        "cell 7"
    )
    for words in ("Low capacity", "Capacity rests on", "Remaining life.", "no accredited test"):
        await expect(weak).to_contain_text(words)
    await expect(busy).to_contain_text("And 26 earlier records")
    await expect(busy).to_contain_text("which gained 1.25 kWh")
    await expect(bare.locator(".tiles .unknown")).to_have_count(3)
    await expect(bare).to_contain_text("Too early to tell")
    assert await page.locator("img").count() == 0
    assert not await page.evaluate(SCROLLS_SIDEWAYS)
    for paper in ("A4", "Letter"):
        assert len(re.findall(rb"/Type /Page\b", await page.pdf(format=paper))) == len(packs)

    readings, _ = live(WEAK, 5)
    moved_ah = abs(readings.current_a).sum() * WEAK.sensors.interval_s / 3600
    cycles = moved_ah / 2 / WEAK.rated_capacity_ah
    assert report.usage.full_cycles == pytest.approx(cycles, rel=0.03)
    assert report.usage.first_timestamp.timestamp() == pytest.approx(readings.time_s[0], abs=1)


async def test_the_service_gives_the_certificate_of_any_name(serve, overcharge):
    client = await serve()
    for name in HOSTILE_NAMES:
        pack_page = await client.get((await overcharge(client, name))["url"])
        (link,) = re.findall(r'href="(/certificates/[^"]*)"', pack_page.text)
        sheet = (await client.get(link)).text
        assert "Cell overvoltage" in sheet
        assert "<img" not in sheet
    assert (await client.get("/certificates/nobody")).status_code == 404


def test_analyze_writes_it_but_not_over_a_log(tmp_path):
    log, file = tmp_path / "log.jsonl", tmp_path / "sheet.html"
    log.write_text('{"pack_id": "bus-1", "timestamp": 1750000000, "cell_voltages_v": [3.7, 3.7]}')
    app(["analyze", str(log), "--certificate", str(file)], standalone_mode=False)
    assert "a log holds no workshop records" in file.read_text()
    with pytest.raises(BadInput, match="would overwrite"):
        app(["analyze", str(log), "--certificate", str(log)], standalone_mode=False)
