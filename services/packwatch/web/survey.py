"""The packs in service as columns, and what a fleet's manager asks of them."""

from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import chain, compress
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from packwatch.health.figures.advice import WORTHWHILE_GAIN
from packwatch.methods.wiener import END_OF_LIFE_SOH
from packwatch.store.fleet_rows import PackRow
from packwatch.store.fleet_snapshot import Fleet

QUARTERS_AHEAD = 8


class Standing(NamedTuple):
    """A pack's SOH beside the others of its profile."""

    peers: int
    healthier: int
    median_soh: float


@dataclass(frozen=True, slots=True)
class Survey:
    rows: list[PackRow]
    figures: NDArray[np.void]  # a `FIGURES` record for each row
    profiles: dict[str, NDArray[np.intp]]  # the rows of each; "" for packs without one

    @classmethod
    def of(cls, fleet: Fleet, name: str | None = None) -> Self:
        """Of every pack that is not retired, or of those with this `fleet` label."""
        rows = list(chain.from_iterable(table.rows for table in fleet.tables))
        figures = np.concatenate([table.figures for table in fleet.tables])
        kept = figures["retired"] == 0
        if name:
            kept &= np.array([row.fleet == name for row in rows], np.bool_)
        rows = list(compress(rows, kept.tolist()))
        members: dict[str, list[int]] = {}
        for index, row in enumerate(rows):
            members.setdefault(row.profile or "", []).append(index)
        return cls(rows, figures[kept], {key: np.array(members[key]) for key in sorted(members)})

    def find(self, pack_id: str) -> int | None:
        wanted = pack_id.encode()
        return next((i for i, row in enumerate(self.rows) if row.id_bytes == wanted), None)

    def standing(self, index: int) -> Standing | None:
        members = self.profiles[self.rows[index].profile or ""]
        own, others = self.figures["soh"][index], self.figures["soh"][members[members != index]]
        if np.isnan(own) or not (others := others[~np.isnan(others)]).size:
            return None
        return Standing(len(others), int((others > own).sum()), float(np.median(others)))

    def work(self) -> NDArray[np.intp]:
        """The rows that have a fault or much to gain: by risk, and then by the kWh to gain."""
        figures = self.figures
        due = np.flatnonzero((figures["risk"] > 0) | (figures["gain_share"] >= WORTHWHILE_GAIN))
        return due[np.lexsort((-figures["gain_kwh"][due], -figures["risk"][due]))]

    def due_by_quarter(self, now_s: float) -> dict[str, int]:
        """Packs by when they reach 80%: `due` now, each quarter, `later` and `unknown`."""
        today = datetime.fromtimestamp(now_s, UTC)
        first = 4 * today.year + (today.month - 1) // 3
        quarters = [divmod(first + ahead, 4) for ahead in range(QUARTERS_AHEAD + 1)]
        ends_s = [datetime(y, 3 * q + 1, 1, tzinfo=UTC).timestamp() for y, q in quarters[1:]]
        end_s = np.where(self.figures["soh"] <= END_OF_LIFE_SOH, 0, self.figures["end_of_life_s"])
        known = ~np.isnan(end_s)
        names = ["due", *(f"{year} Q{quarter + 1}" for year, quarter in quarters[:-1]), "later"]
        counts = np.bincount(np.digitize(end_s[known], [now_s, *ends_s]), minlength=len(names))
        return dict(zip(names, counts.tolist(), strict=True)) | {"unknown": int((~known).sum())}
