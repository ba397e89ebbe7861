"""The demo's course: start the service, feed it, and tell what its webhooks say."""

import asyncio
import time
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from tempfile import TemporaryDirectory

from rich.padding import Padding

from packwatch.alerts.settings import ReceiverSettings
from packwatch.cli.console import err, out
from packwatch.cli.demo_inbox import inbox
from packwatch.cli.demo_repair import Mechanic
from packwatch.config import HttpSettings, Settings
from packwatch.health.alert import Alert, AlertEvent
from packwatch.service.runner import running
from packwatch.simulate.feed.pacing import feed, on_the_clock
from packwatch.simulate.feed.to_http import to_http
from packwatch.simulate.run import write_profiles
from packwatch.simulate.showcase import showcase_fleet, showcase_rows
from packwatch.simulate.spec import DAY_S, PackSpec
from packwatch.stream.writeback import pack_path
from packwatch.web.wording import name

# Webhooks trail the frames that raise them. The tally waits this long for the last of them.
WEBHOOK_WAIT_S = 5.0
_STYLES = {"info": "cyan", "warning": "bold yellow", "critical": "bold red"}


class Narrator:
    """Sets the alerts that arrive against the faults that were planted."""

    def __init__(self, specs: list[PackSpec]) -> None:
        self._specs = {spec.pack_id: spec for spec in specs}
        self._found: list[str] = []
        self._faulty = sum(bool(spec.faults) for spec in specs)
        self.all_found = asyncio.Event()

    def introduce(self, url: str, now_s: float) -> None:
        out.print(f"Packwatch is running at {url}", style="bold")
        out.print("\nSending it the history of a simulated fleet. It is not told what is planted:")
        for spec in self._specs.values():
            history = f"{spec.chemistry.upper()}  {(now_s - spec.start_s) // DAY_S:3.0f} days"
            planted = [f"{name(f.type)} in cell {f.cell}, from day {f.day}" for f in spec.faults]
            out.print(f"  {spec.pack_id}  {history}  {', '.join(planted) or 'No fault'}")

    def hear(self, event: AlertEvent) -> None:
        alert = event.data
        day = (event.timestamp.timestamp() - self._specs[alert.pack_id].start_s) / DAY_S
        out.print(f"\nWebhook received, signature verified: {event.type}, day {day:.1f}")
        title = f"  {alert.pack_id}  {alert.severity}  {name(alert.type)}"
        out.print(title, style=_STYLES[alert.severity] if alert.status == "firing" else "green")
        if event.type == "alert.firing":
            out.print(Padding(f"{alert.summary} {alert.action}", (0, 2), expand=False))
            out.print(f"  {alert.url}", soft_wrap=True)
        if self._is_planted(alert) and alert.pack_id not in self._found:
            self._found.append(alert.pack_id)
        if len(self._found) == self._faulty:
            self.all_found.set()

    def sum_up(self, url: str) -> None:
        tally = f"Found {len(self._found)} of {self._faulty} planted faults, by cell and cause."
        out.print(f"\n{tally} Where to look:", style="bold")
        example = min(self._found or self._specs)
        places = {
            "the fleet": "/",
            "one pack": pack_path("/packs", example),
            "its report": pack_path("/v1/packs", example),
            "alerts": "/v1/alerts",
            "metrics": "/metrics",
        }
        for place, path in places.items():
            out.print(f"  {place:<11} {url}{path}", soft_wrap=True)

    def _is_planted(self, alert: Alert) -> bool:
        faults = self._specs[alert.pack_id].faults
        return any(fault.type == alert.type and fault.cell in alert.cells for fault in faults)


async def show(port: int, duration_s: float | None) -> None:
    """Run until cancelled, or for `duration_s` once the history is in. Leaves nothing behind."""
    now_s, loop = time.time(), asyncio.get_running_loop()
    specs = showcase_fleet(now_s)
    narrator = Narrator(specs)

    def on_event(event: AlertEvent) -> None:
        loop.call_soon_threadsafe(narrator.hear, event)

    with TemporaryDirectory(prefix="packwatch-demo-") as folder, inbox(on_event) as receiver:
        settings = _settings(Path(folder), port, specs, receiver)
        url = settings.http.base_url
        async with running(settings), to_http(url, None, err.print) as send:
            narrator.introduce(url, now_s)
            rows = showcase_rows(specs)
            mechanic = Mechanic(url, specs)
            # The row that ends each part is dropped, as one in a hundred is anyway.
            await feed(takewhile(lambda row: row.time_s < mechanic.at_s, rows), send)
            await mechanic.repair()
            await feed(takewhile(lambda row: row.time_s < now_s, rows), send)
            with suppress(TimeoutError):
                await asyncio.wait_for(narrator.all_found.wait(), WEBHOOK_WAIT_S)
            await mechanic.tell_gain()
            narrator.sum_up(url)
            ending = "Ctrl-C stops the demo" if duration_s is None else f"{duration_s:g} s to go"
            out.print(f"\nLive frames follow. {ending}; its data is then deleted.")
            with suppress(TimeoutError):
                await asyncio.wait_for(feed(rows, send, on_the_clock), duration_s)


def _settings(
    folder: Path, port: int, specs: list[PackSpec], receiver: ReceiverSettings
) -> Settings:
    """Built here, not loaded, so that no PACKWATCH_ variable points the demo at real systems."""
    return Settings(
        data_dir=folder,
        log_level="warning",
        http=HttpSettings(port=port),
        profiles=write_profiles(specs, folder, two_lines=True),
        assign_profiles={spec.pack_id: spec.chemistry for spec in specs},
        receivers=[receiver],
    )
