"""The metrics of the fleet as a whole, which count every pack whatever the cap."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from packwatch.health.alert import SEVERITY_RANK
from packwatch.store.fleet_rows import ALERT_TYPES, RISKS
from packwatch.store.fleet_snapshot import Fleet
from packwatch.web.pack_gauges import pack_series
from packwatch.web.survey import Survey

REPORTING_WITHIN_S = 300
PERCENTILES = (5, 25, 50, 75, 95)
BAND_EDGES_PERCENT = (70, 75, 80, 85, 90, 95)
# The first and the last band are open-ended. Their names sort in order.
BANDS = (
    f"0-{BAND_EDGES_PERCENT[0]}%",
    *(f"{low}-{high}%" for low, high in pairwise(BAND_EDGES_PERCENT)),
    f"{BAND_EDGES_PERCENT[-1]}%+",
)


def battery_metrics(fleet: Fleet | None, max_packs: int, now_s: float) -> bytes:
    """In Prometheus's text format. `fleet` is None when there is no snapshot to be had."""
    worst = fleet.packs(0, max_packs)[0] if fleet else []
    return generate_latest(_FleetCollector(fleet, len(worst), now_s)) + pack_series(worst).encode()


@dataclass(frozen=True)
class _FleetCollector(Collector):
    fleet: Fleet | None
    exported: int
    now_s: float

    def collect(self) -> Iterator[GaugeMetricFamily]:
        yield _gauge("view_up", "1 if this scrape could read the fleet.", self.fleet is not None)
        if self.fleet is None:
            return
        unexported = len(self.fleet) - self.exported
        yield _gauge("packs_unexported", "Packs beyond the cap on per-pack series.", unexported)
        yield from _counts(self.fleet, self.now_s)
        yield from _distributions(self.fleet)
        yield from _plans(Survey.of(self.fleet), self.now_s)


def _counts(fleet: Fleet, now_s: float) -> Iterator[GaugeMetricFamily]:
    packs = _family("packs", "Packs by their gravest firing alert.", ["attention"])
    for attention, count in fleet.attention_counts().items():
        packs.add_metric([attention], count)
    yield packs

    reporting = fleet.heard_since(now_s - REPORTING_WITHIN_S)
    yield _gauge("packs_reporting", "Packs heard from in the last five minutes.", reporting)

    firing = np.concatenate([table.alerts[table.alerts["firing"]] for table in fleet.tables])
    counts = np.zeros((len(ALERT_TYPES), max(SEVERITY_RANK.values()) + 1))
    np.add.at(counts, (firing["type"], firing["rank"]), 1)
    alerts = _family("alerts_firing", "Alerts that fire now.", ["type", "severity"])
    for name, by_rank in zip(ALERT_TYPES, counts, strict=True):
        for severity, rank in SEVERITY_RANK.items():
            alerts.add_metric([name, severity], by_rank[rank])
    yield alerts


def _distributions(fleet: Fleet) -> Iterator[GaugeMetricFamily]:
    def known(figure: str) -> NDArray[np.float64]:
        values = np.concatenate([table.figures[figure] for table in fleet.tables])
        return np.extract(np.isfinite(values), values)

    soh, eue = known("soh"), known("eue")
    yield _bands("soh_packs", "Packs by band of SOH.", soh)
    yield _bands("eue_packs", "Packs by band of actual EUE at 0.3C.", eue)
    yield _percentiles("soh_ratio", "SOH over the fleet.", soh)
    yield _percentiles("eue_ratio", "Actual EUE at 0.3C over the fleet.", eue)
    yield _percentiles("rest_sob", "SOB with load taken out, over the fleet.", known("rest_sob"))
    life_s = known("remaining_life_days") * 86_400
    yield _percentiles("remaining_life_seconds", "Remaining life over the fleet.", life_s)


def _plans(survey: Survey, now_s: float) -> Iterator[GaugeMetricFamily]:
    due = _family("end_of_life_packs", "Packs by when they are due to reach 80%.", ["quarter"])
    for quarter, count in survey.due_by_quarter(now_s).items():
        due.add_metric([quarter], count)
    yield due

    work, jobs = survey.figures[survey.work()], _family("work_packs", "The work list.", ["risk"])
    for rank, risk in enumerate(RISKS):
        jobs.add_metric([risk], int((work["risk"] == rank).sum()))
    yield jobs
    yield _gauge("work_gain_kwh", "What the work list would gain.", np.nansum(work["gain_kwh"]))

    soh = _family("profile_soh_ratio", "Median SOH of a profile's packs.", ["profile"])
    for name, members in survey.profiles.items():
        if not np.isnan(values := survey.figures["soh"][members]).all():
            soh.add_metric([name], float(np.nanmedian(values)))
    yield soh


def _bands(name: str, help: str, ratios: NDArray[np.float64]) -> GaugeMetricFamily:
    family = _family(name, help, ["band"])
    bands = np.digitize(ratios, np.array(BAND_EDGES_PERCENT) / 100)
    for band, count in zip(BANDS, np.bincount(bands, minlength=len(BANDS)), strict=True):
        family.add_metric([band], count)
    return family


def _percentiles(name: str, help: str, values: NDArray[np.float64]) -> GaugeMetricFamily:
    family = _family(name, help, ["percentile"])
    if len(values):
        for percentile, value in zip(PERCENTILES, np.percentile(values, PERCENTILES), strict=True):
            family.add_metric([f"{percentile:02}"], value)
    return family


def _family(name: str, help: str, labels: Sequence[str]) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"packwatch_fleet_{name}", help, labels=labels)


def _gauge(name: str, help: str, value: float) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"packwatch_fleet_{name}", help, value=value)
