"""The plain words with which a pack's page opens."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Literal

from packwatch.health.alert import ENERGY_TYPES, SEVERITY_RANK, Alert, Severity
from packwatch.health.report import Report, Trends

_HEADLINES: dict[Severity, str] = {
    "critical": "Act now",
    "warning": "Needs attention",
    "info": "Worth a look, but not urgent",
}
# An alert on voltages alone waits for the fault to last, so at first its absence says little.
_LONG_ENOUGH_TO_TELL = timedelta(days=1)


@dataclass(frozen=True, slots=True)
class Verdict:
    tone: Severity | Literal["none", "unknown"]
    headline: str
    caveat: str
    firing: list[Alert]  # the gravest first, and of equals one that names a cell

    @property
    def rank(self) -> int:
        return SEVERITY_RANK[self.firing[0].severity] if self.firing else 0

    @property
    def named_cells(self) -> list[int]:
        return list(dict.fromkeys(cell for alert in self.firing for cell in alert.cells))

    @property
    def agrees_with_energy_advice(self) -> bool:
        """Beside any other alert, advice that counts energy alone could contradict the repair: it
        would have a leaking cell topped up."""
        return all(alert.type in ENERGY_TYPES for alert in self.firing)


def verdict(report: Report, trends: Trends) -> Verdict:
    """A pack is called sound only as far as its data can show."""
    firing = sorted(
        (alert for alert in report.alerts if alert.status == "firing"),
        key=lambda alert: (-SEVERITY_RANK[alert.severity], not alert.cells, alert.started_at),
    )
    if firing:
        return Verdict(firing[0].severity, _HEADLINES[firing[0].severity], "", firing)
    if report.retired:
        return Verdict("unknown", "Retired", "It raises no alert but a thermal event.", [])
    if report.unwatched:
        caveat = " ".join(["No alert is firing.", *report.unwatched])
        return Verdict("unknown", "Not fully watched", caveat, [])
    if report.of_extremes and (report.capacity_ah or report.resistance_ohm):
        caveat = "The pack reports only its highest and lowest cell, so no single cell is judged."
        return Verdict("none", "No fault found in the pack as a whole", caveat, [])
    unchecked = [
        name
        for name, field in (("capacity", "capacity_ah"), ("resistance", "resistance_ohm"))
        if not any(getattr(cell, field) for cell in report.cells)
    ]
    if not unchecked:
        return Verdict("none", "No fault found", "", [])
    caveat = f"The data does not yet show the cells' {' or '.join(unchecked)}."
    times = trends.deviation_times
    if len(unchecked) == 1 or (times and times[-1] - times[0] >= _LONG_ENOUGH_TO_TELL):
        return Verdict("none", "No fault found so far", caveat, [])
    return Verdict("unknown", "Too early to tell", f"No alert is firing. {caveat}", [])
