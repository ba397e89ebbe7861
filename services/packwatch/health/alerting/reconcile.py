"""The alerts that do not come from the watch: those of the diagnosis, and that of a silent pack."""

from collections.abc import Set

from packwatch.health.alert import Finding
from packwatch.health.alerting.book import AlertBook

STALE_KEY = "telemetry_stale/"
_VAGUE_TYPES = ("cell_outlier", "imbalance")


def reconcile(
    book: AlertBook, findings: list[Finding], watched: Set[str], kept: Set[str], now_s: float
) -> None:
    """Make the alerts match `findings`.

    `watched` holds the keys of the watch's own alerts, and `kept` those of others that must stay.
    """
    per_frame = {key: alert for key, alert in book.firing.items() if key in watched}
    holding = {finding.key for finding in findings} | {STALE_KEY, *per_frame, *kept}
    for key in [key for key in book.firing if key not in holding]:
        book.resolve(key, now_s)
    # One fault is one alert: an event, or a dead channel, explains what windows then show;
    # and a cell that is past a limit need not also be called an outlier.
    in_event = any(alert.type == "thermal_event" for alert in per_frame.values())
    dead = {c for a in per_frame.values() if a.type == "sensor_fault" for c in a.cells}
    named = {cell for alert in per_frame.values() for cell in alert.cells}
    for finding in findings:
        told = named if finding.type in _VAGUE_TYPES else dead
        explained = in_event or (finding.cells and told.issuperset(finding.cells))
        if finding.key in book.firing or not explained:
            book.hold(finding, now_s)


def mark_stale(book: AlertBook, silent_s: float, newest_s: float) -> None:
    hours = round(silent_s / 3600, 1)
    for_how_long = f"{hours:g} hours" if silent_s >= 3600 else f"{silent_s:.0f} seconds"
    finding = Finding(
        "telemetry_stale",
        "info",
        (),
        f"No telemetry has arrived for {for_how_long}.",
        "If the vehicle is in use, check its gateway and the link to Packwatch.",
        {"silent_hours": hours},
    )
    book.hold(finding, newest_s)
