"""The pages in a real browser."""

import csv
import io
import json
from datetime import timedelta

import pytest
from playwright.async_api import async_playwright, expect

from packwatch.cli.main import app
from packwatch.health.offline import Analysis
from packwatch.health.report import Estimate, Trends
from packwatch.simulate.pack import simulate_pack
from packwatch.simulate.spec import Fault, PackSpec, Sensors
from packwatch.web.pages import standalone_html
from packwatch.web.site import PACKS_PER_PAGE
from tests.store.stored_fleet import alert, full_outlook
from tests.support.needs import program
from tests.web.reports import HOSTILE_NAMES, bare_report, extremes_report

PHONE = {"width": 360, "height": 740}
SCROLLS_SIDEWAYS = "document.documentElement.scrollWidth > innerWidth"
expect.set_options(timeout=30_000)


@pytest.fixture
async def page():
    """A phone's browser. Fails the test if a page loads any asset or opens a dialog."""
    executable = program("chromium", "chromium-browser", "google-chrome")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=executable)
        page = await browser.new_page(viewport=PHONE)
        unwanted = []
        page.on("request", lambda r: r.is_navigation_request() or unwanted.append(r.url))
        page.on("dialog", lambda dialog: unwanted.append(dialog.message))
        page.on("console", lambda line: "Policy" in line.text and unwanted.append(line.text))
        yield page
        await browser.close()
    assert unwanted == []


def analysed(spec, days):
    analysis = Analysis(spec.profile())
    for day in simulate_pack(spec, days):
        analysis.add(day.block())
    [report] = analysis.finish()
    return report, analysis.trends(spec.pack_id)


async def open_file(page, tmp_path, pages):
    file = tmp_path / "report.html"
    file.write_text(standalone_html(pages), encoding="utf-8")
    await page.goto(file.as_uri())


async def test_a_pack_of_extremes_shows_its_own_figures_and_nothing_empty(page, tmp_path):
    await open_file(page, tmp_path, [(extremes_report(), Trends())])
    await expect(page.locator(".verdict h2")).to_have_text("No fault found in the pack as a whole")
    await expect(page.locator(".tiles")).to_contain_text("138.0 Ah")
    await expect(page.locator(".tiles")).to_contain_text("3.8% of charge")
    await expect(page.get_by_role("row", name="all in series")).to_contain_text("48 mΩ")
    assert await page.locator("figure").count() == 0
    assert "Usable energy" not in await page.inner_text("main")
    assert not await page.evaluate(SCROLLS_SIDEWAYS)

    await open_file(page, tmp_path, [(extremes_report(cell_count=0), Trends())])
    assert "0 cells" not in await page.inner_text("main")


async def test_a_saved_report_names_the_cell_and_draws_every_estimate(page, tmp_path):
    sensors = Sensors(interval_s=30)
    weak = Fault("low_capacity", cell=187, day=0, size=0.15)
    faulty = analysed(PackSpec("faulty", cell_count=250, sensors=sensors, faults=(weak,)), 7)
    sound = analysed(PackSpec("sound", sensors=sensors), 7)
    await open_file(page, tmp_path, [sound, faulty, (bare_report("new"), Trends())])

    verdicts = ["Needs attention", "No fault found", "Too early to tell"]
    await expect(page.locator(".verdict h2")).to_have_text(verdicts)
    first = page.locator("article").first
    await expect(first.locator(".verdict")).to_contain_text("187")
    for chart in ("Capacity, Ah, by cell", "Resistance, mΩ, by cell", "GRA score, by cell"):
        await expect(first.get_by_label(chart).locator("text.label")).to_have_text("187")
    for chart in ("over time", "State of health, %", "(EUE)", "Resistance, mΩ, by Capacity"):
        await expect(first.get_by_label(chart)).to_be_visible()
    await expect(page.locator("article").nth(1).locator(".flag")).to_have_count(0)
    await expect(page.locator("article").last.locator(".tiles .unknown")).to_have_count(4)
    await expect(first).to_contain_text(faulty[0].unknown["reliability"].split("`")[0])
    await expect(page.locator("form")).to_have_count(0)

    await first.get_by_text("Table of 250 cells").click()
    assert not await page.evaluate(SCROLLS_SIDEWAYS)
    async with page.expect_download() as download:
        await first.get_by_text("Download CSV").click()
    table = (await (await download.value).path()).read_text()
    weakest = min(csv.DictReader(io.StringIO(table)), key=lambda row: float(row["capacity_ah"]))
    assert weakest["cell"] == "187"


@pytest.mark.parametrize("names", [["bus-1"], HOSTILE_NAMES], ids=["one pack", "several"])
async def test_analyze_writes_a_page_for_each_pack_into_one_file(page, tmp_path, names):
    frames = [
        {"pack_id": name, "timestamp": 1_750_000_000 + 10 * n, "cell_voltages_v": [4.1, 4.45, 4.1]}
        for name in names
        for n in range(6)
    ]
    log, file = tmp_path / "log.jsonl", tmp_path / "report.html"
    log.write_text("\n".join(map(json.dumps, frames)))
    app(["analyze", str(log), "--html", str(file)], standalone_mode=False)
    await page.goto(file.as_uri())

    assert sorted(await page.locator("article h1").all_text_contents()) == sorted(names)
    await expect(page.locator(".verdict")).to_contain_text(["Cell 2"] * len(names))
    assert await page.locator("img, #injected").count() == 0
    assert not await page.evaluate(SCROLLS_SIDEWAYS)
    if names[1:]:
        await page.locator(".index a").last.click()
        await expect(page.locator("article h1").last).to_be_in_viewport()


async def test_remaining_life_and_past_alerts_are_told(page, tmp_path):
    past = alert("bus-1", status="resolved")
    past.resolved_at = past.started_at + timedelta(days=1)
    soh = Estimate(value=0.9, low=0.89, high=0.91)
    report = bare_report(soh=soh, reliability=full_outlook().reliability, alerts=[past])
    await open_file(page, tmp_path, [(report, Trends())])

    await expect(page.locator(".tiles")).to_contain_text("2.7 years")
    await expect(page.locator(".tiles")).to_contain_text("89.0 to 91.0%")
    await expect(page.locator(".verdict")).to_contain_text("1 alert raised and since resolved")
    await page.get_by_text("Self-discharge, cell 7").click()
    await expect(page.get_by_text("40 mA", exact=True)).to_be_visible()


async def test_from_an_empty_fleet_to_an_acknowledged_alert(page, serve, overcharge):
    client = await serve()
    await page.goto(str(client.base_url))
    await expect(page.locator("h1")).to_have_text("No packs yet")

    quiet = {"timestamp": "2026-03-02T06:30:10Z", "cell_voltages_v": [3.7, 3.7]}
    frames = [{"pack_id": f"bus-{n:02}", **quiet} for n in range(PACKS_PER_PAGE + 1)]
    await client.post("/v1/telemetry", json=frames)
    raised = await overcharge(client, "van-9")
    await page.reload()
    names = page.locator("tbody th > a")
    await expect(page.locator("h1")).to_have_text("1 of 52 packs needs attention")
    await expect(names.first).to_have_text("van-9")
    await page.get_by_text("Next").click()
    await expect(names).to_have_text(["bus-49", "bus-50"])
    await page.get_by_role("searchbox").fill("VAN")
    await page.get_by_role("button", name="Search").click()
    await names.click()

    await expect(page).to_have_url(raised["url"])
    await expect(page.locator(".verdict")).to_contain_text(raised["action"])
    await page.get_by_role("link", name="See the evidence").click()
    await page.get_by_label("Your name").fill("<b>night shift</b>")
    await page.get_by_role("button", name="Acknowledge").click()
    await expect(page.locator(".alert")).to_contain_text("Acknowledged by <b>night shift</b>")

    await page.goto(f"{client.base_url}/packs/nobody")
    await expect(page.locator("h1")).to_have_text("Not Found")


async def test_any_name_stays_text_and_its_links_lead_to_it(page, serve, overcharge):
    client = await serve()
    names = [*HOSTILE_NAMES, "W" * 256]
    raised = [await overcharge(client, name, fleet=name, vehicle_id=name) for name in names]

    await page.goto(str(client.base_url))
    assert not await page.evaluate(SCROLLS_SIDEWAYS)
    links = "all => Object.fromEntries(all.map(a => [a.textContent, a.href]))"
    pack_links = await page.locator("tbody th > a").evaluate_all(links)
    fleet_links = await page.locator("tbody small a").evaluate_all(links)
    assert pack_links == {each["pack_id"]: each["url"] for each in raised}
    for name in names:
        await page.goto(fleet_links[name])
        assert await page.locator("tbody th > a").all_text_contents() == [name]
        await page.goto(pack_links[name])
        assert await page.locator("h1, .facts bdi").all_text_contents() == [name] * 3
        assert await page.locator("img, #injected").count() == 0
        assert not await page.evaluate(SCROLLS_SIDEWAYS)
