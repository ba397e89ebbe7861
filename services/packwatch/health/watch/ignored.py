"""Channels that are known to be bad, and that the configuration takes out of a pack's frames."""

from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from packwatch.health.alerting.book import AlertBook
from packwatch.health.watch.state import Watch
from packwatch.health.watch.terms import FIRST_PROBE
from packwatch.telemetry.limits import MAX_CELLS
from packwatch.telemetry.readings import (
    EXTREMES_ONLY,
    NO_TEMPERATURE,
    NO_VOLTAGE,
    join_rows,
)

Number = Annotated[int, Field(ge=1, le=MAX_CELLS)]


class Ignored(BaseModel):
    """One table of the configuration's `[ignore]`."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    cells: tuple[Number, ...] = Field((), description="Numbered from 1.")
    probes: tuple[Number, ...] = Field((), description="Numbered from 1.")

    def __add__(self, other: "Ignored") -> "Ignored":
        return Ignored(cells=self.cells + other.cells, probes=self.probes + other.probes)

    def masked(self, row: bytes, cell_count: int) -> bytes:
        """The packed frame, as if these channels had sent nothing."""
        record = join_rows([row], cell_count).copy()
        cells, probes = record["cells"][0], record["probes"][0]
        if cell_count != EXTREMES_ONLY:
            cells[[n - 1 for n in self.cells if n <= len(cells)]] = NO_VOLTAGE
        probes[[n - 1 for n in self.probes if n <= len(probes)]] = NO_TEMPERATURE
        return record.tobytes()


def overlook(ignored: Ignored | None, watch: Watch, book: AlertBook) -> None:
    """Have the watch expect nothing of these channels, and resolve what rested on them alone."""
    cells = watch.cells.sight.ignored = [n - 1 for n in ignored.cells] if ignored else []
    probes = watch.probes.ignored = [n - 1 for n in ignored.probes] if ignored else []
    if ignored is None:
        return
    for trails, indices in ((watch.cells.voltages.trails, cells), (watch.heat.trails, probes)):
        trails.last[[index for index in indices if index < len(trails.last)]] = np.nan
        trails.open = {index: each for index, each in trails.open.items() if index not in indices}
    channels = {*cells, *(FIRST_PROBE + index for index in probes)}
    for key, case in list(watch.cases.open.items()):
        if not channels.isdisjoint(case.sound):
            case.sound = {c: count for c, count in case.sound.items() if c not in channels}
            if not case.sound:
                del watch.cases.open[key]
                book.resolve(key, watch.clock.newest_s)
