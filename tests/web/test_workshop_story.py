"""From an alert to a certificate, in a phone's browser, on the real service."""

import csv

from playwright.async_api import expect

from tests.support.frames import frame, simulated
from tests.support.repairs import CELL, MENDED, REPAIR_DAY, REPAIR_S
from tests.support.workers import write_profile
from tests.web.test_pages import SCROLLS_SIDEWAYS
from tests.web.test_pages import page as page

TYPED = '<img src=x onerror="alert(1)"> & {{ 7 * 7 }}'


async def submit(page, button, within=None, **fields):
    """Open the form that has this button, fill in the fields with these labels, and send it."""
    task = (within or page).locator(".task", has=page.locator(f"button:text-is('{button}')"))
    await task.locator("summary").click()
    for label, value in fields.items():
        field = task.get_by_label(label)
        await (field.select_option(label=value) if label == "Outcome" else field.fill(value))
    assert not await page.evaluate(SCROLLS_SIDEWAYS)
    await task.get_by_role("button").click()


async def test_a_weak_cell_is_found_silenced_replaced_and_certified(page, serve, tmp_path):
    profile = write_profile(tmp_path / "profile.toml", MENDED.two_line_profile())
    client, frames = await serve(profiles={"default": profile}), simulated(MENDED, REPAIR_DAY + 2)
    await client.post("/v1/telemetry", json=[f for f in frames if f["timestamp"] < REPAIR_S])
    await page.goto(str(client.base_url))
    await page.get_by_role("link", name=MENDED.pack_id).click()
    alert = page.locator(".alert", has_text=f"Low capacity, cell {CELL}")
    await expect(alert.locator(".evidence")).to_contain_text("Capacity")

    await submit(page, "Silence", Reason=TYPED)
    await expect(page.locator(".entry")).to_contain_text(TYPED)
    await submit(page, "Save the outcome", alert, Outcome="Confirmed", seen=TYPED, Entered=TYPED)
    await expect(alert.locator(".outcome")).to_contain_text(f"Confirmed, by {TYPED}. {TYPED}")
    await submit(page, "Record the replacement", numbers="99")
    await expect(page.locator("main")).to_contain_text("this pack has cells 1 to 12")
    await page.goto(f"{client.base_url}/packs/{MENDED.pack_id}")
    await submit(page, "Record the replacement", numbers=str(CELL), Note=TYPED, Entered=TYPED)
    await expect(alert.locator("summary").first).to_contain_text("Resolved")
    await expect(page.locator(".record")).to_contain_text(TYPED)
    await expect(page.locator(".gain dd").last).to_have_text("unknown")

    await client.post("/v1/telemetry", json=[f for f in frames if f["timestamp"] >= REPAIR_S])
    await page.get_by_role("link", name="Silences").click()
    await page.get_by_role("button", name="End now").click()
    await expect(page.locator("main")).to_contain_text("Every alert is sent")
    await page.get_by_role("link", name="All packs").click()
    await expect(page.locator("#outcomes tbody tr")).to_contain_text("100%")
    assert not await page.evaluate(SCROLLS_SIDEWAYS)
    await page.get_by_role("link", name=MENDED.pack_id).click()
    await expect(page.locator(".verdict h2")).to_have_text("No fault found")
    promised, gained = [float(t[:-4]) for t in await page.locator(".gain dd").all_inner_texts()]
    assert 0.8 * promised < gained < 1.2 * promised

    await page.get_by_role("link", name="Certificate").click()
    repair = f"Replaced cell {CELL}, which gained {gained:.2f} kWh"
    await expect(page.locator("main")).to_contain_text(repair)
    assert await page.locator("img").count() == 0


async def test_a_safety_alert_draws_its_frames_and_the_pack_can_be_retired(page, serve):
    client, pack_id = await serve(), "a/[b]*?#"
    volts = [3.8] * 20 + [4.45] * 8
    frames = [frame(10 * n, {2: v}, pack_id=pack_id) for n, v in enumerate(volts)]
    await client.post("/v1/telemetry", json=frames)
    await page.goto(str(client.base_url))
    await page.get_by_role("link", name=pack_id).click()
    await expect(page.locator(".incident figure")).to_have_count(3)
    async with page.expect_download() as download:
        await page.get_by_role("link", name="These frames as CSV").click()
    table = (await (await download.value).path()).read_text().splitlines()
    assert [float(row["cell_2_v"]) for row in csv.DictReader(table)] == volts

    await submit(page, "Silence")
    await page.get_by_role("button", name="End now").click()
    await expect(page.locator(".entry")).to_have_count(0)
    await submit(page, "Retire the pack")
    await expect(page.locator(".verdict h2")).to_have_text("Retired")
