"""What the packs of one profile teach each other about fade, ERL and how cells differ."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pydantic import BaseModel

from packwatch.health.cells.estimates import CellEstimates
from packwatch.health.figures.cell_table import CellTable
from packwatch.health.figures.fleet_calibration import erl_and_soh
from packwatch.health.report import Digest, Lesson
from packwatch.methods.fade_curve import FadeCurve
from packwatch.methods.population import FEWEST_CELLS

# Every refit reads its profile's lessons, so their number must not grow with the fleet.
MOST_LESSONS = 40
# The fewest whose median can outvote one odd pack.
FEWEST_ANCHOR_PACKS = 3
# Enough to show a knee in a curve of fade.
LESSON_POINTS = 16


class FleetAnchor(BaseModel):
    """The typical pack of those that have both an ERL and a measured capacity."""

    erl_ohm: float
    soh: float
    erl_scatter: float  # the standard deviation of its log
    soh_scatter: float
    packs: int


class Peers(BaseModel):
    lessons: list[Lesson] = []
    anchor: FleetAnchor | None = None


NO_PEERS = Peers()


def teachers(digests: Sequence[Digest]) -> list[str]:
    """The packs of a profile whose lessons are kept: the most worn, which have seen the most."""
    by_wear = sorted(digests, key=lambda digest: (digest.measured_soh or np.inf, digest.pack_id))
    return [digest.pack_id for digest in by_wear[:MOST_LESSONS]]


def gather(digests: Sequence[Digest], lessons: Sequence[Lesson | None]) -> Peers:
    """From the digests of a profile's packs, and the lessons of its `teachers`."""
    labelled = erl_and_soh(digests)
    anchor = None
    if len(labelled) >= FEWEST_ANCHOR_PACKS:
        erl_ohm, soh = np.array(labelled).T
        anchor = FleetAnchor(
            erl_ohm=np.median(erl_ohm),
            soh=np.median(soh),
            erl_scatter=np.log(erl_ohm).std(ddof=1),
            soh_scatter=soh.std(ddof=1),
            packs=len(soh),
        )
    return Peers(lessons=list(filter(None, lessons)), anchor=anchor)


def lesson_of(fade: FadeCurve | None, estimates: CellEstimates) -> Lesson | None:
    lesson, table = Lesson(), CellTable.of(estimates)
    if fade is not None:
        lesson.span_days = fade.span
        lesson.soh = fade.at(np.linspace(0, fade.span, LESSON_POINTS)).round(4).tolist()
    columns = table.known
    rows = table.complete(columns)
    count = len(rows)
    if table.covariance is not None and len(columns) > 1 and 1 < count < FEWEST_CELLS:
        values = table.values[np.ix_(rows, columns)]
        # A few cells lie closer to their own mean than to that of their population.
        deviation = (values - values.mean(axis=0)) * np.sqrt(count / (count - 1))
        lesson.columns, lesson.deviations = columns, deviation.round(5).tolist()
        lesson.covariance = table.covariance[np.ix_(rows, columns, columns)].mean(axis=0).tolist()
    return lesson if lesson.soh or lesson.columns else None


def pooled_cells(table: CellTable, peers: Peers) -> tuple[CellTable, int]:
    """A pack that is too small for a copula, with its profile's cells set about its own mean.

    Also how many packs those come from. If they are too few as well, the table is as it was.
    """
    columns = table.known
    own = table.complete(columns)
    lessons = [lesson for lesson in peers.lessons if set(columns) <= set(lesson.columns)]
    total = sum(len(lesson.deviations) for lesson in lessons)
    if not (0 < len(own) < FEWEST_CELLS <= total):
        return table, 1
    values, covariance = np.full((total, 3), np.nan), np.full((total, 3, 3), np.nan)
    first = 0
    for lesson in lessons:
        rows = range(first, first := first + len(lesson.deviations))
        values[np.ix_(rows, lesson.columns)] = lesson.deviations
        covariance[np.ix_(rows, lesson.columns, lesson.columns)] = lesson.covariance
    values += table.values[own].mean(axis=0)
    return replace(table, values=values, covariance=covariance), len(lessons)
