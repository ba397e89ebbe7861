"""The fleet at one moment, and the questions that can be asked of it.

A snapshot never changes, so its queries, which may pass over every pack, can run in a thread.
"""

import heapq
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import chain, compress, islice
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from packwatch.health.alert import SEVERITY_RANK, AlertType, Severity
from packwatch.health.report import Digest
from packwatch.store.fleet_rows import (
    ALERT_TYPES,
    FIGURES,
    OutlookBrief,
    PackRow,
    alert_key,
)
from packwatch.store.fleet_table import ShardTable
from packwatch.store.keys import shard_of
from packwatch.store.pulse import PULSE

Attention = Literal[Severity, "none"]
ATTENTION_RANK: dict[Attention, int] = {
    "critical": SEVERITY_RANK["critical"],
    "warning": SEVERITY_RANK["warning"],
    "info": SEVERITY_RANK["info"],
    "none": 0,
}
_ATTENTION_OF_RANK = {rank: name for name, rank in ATTENTION_RANK.items()}

Order = Literal["attention", "soh", "gra", "sob", "eue", "remaining_life"]
# The figure behind each order, and the sign that puts its worst first.
_FIGURE_OF_ORDER = {
    "soh": ("soh", 1),
    "gra": ("gra_max", -1),
    "sob": ("rest_sob", -1),
    "eue": ("eue", 1),
    "remaining_life": ("remaining_life_days", 1),
}


@dataclass(frozen=True, slots=True)
class FleetPack:
    """A pack as the fleet list and the metrics show it."""

    pack_id: str
    attention: Attention
    digest: Digest | None  # None until the pack's state is first written
    outlook: OutlookBrief
    newest_s: float | None
    heard_s: float | None
    sob: float | None
    spread_v: float | None


@dataclass(frozen=True, slots=True)
class AlertFilter:
    """Every condition that is given must hold."""

    id: str | None = None
    pack_id: str | None = None
    fleet: str | None = None
    status: Literal["firing", "resolved"] | None = None
    types: Sequence[AlertType] = ()
    severities: Sequence[Severity] = ()
    acknowledged: bool | None = None
    since: datetime | None = None


class AlertPlace(NamedTuple):
    """Where to find an alert in Redis."""

    pack_id: str
    key: int


@dataclass(frozen=True, slots=True)
class Fleet:
    tables: Sequence[ShardTable]
    pulses: Sequence[Mapping[bytes, bytes]]  # for each table, by pack id

    def __len__(self) -> int:
        return sum(len(table.rows) for table in self.tables)

    def attention_counts(self) -> dict[Attention, int]:
        ranks = np.concatenate([table.ranks for table in self.tables])
        return {name: int((ranks == rank).sum()) for name, rank in ATTENTION_RANK.items()}

    def packs(
        self,
        offset: int,
        limit: int,
        search: str = "",
        fleet: str | None = None,
        attention: Attention | None = None,
        order: Order = "attention",
    ) -> tuple[list[FleetPack], int]:
        """A page of the matching packs, worst first, and how many match in all.

        In the order of a figure, the packs that lack it come last.
        """
        needle = search.casefold()
        matches = []
        for table in self.tables:
            rows = table.rows
            if attention is not None:
                rows = list(compress(rows, table.ranks == ATTENTION_RANK[attention]))
            if fleet is not None:
                rows = [row for row in rows if row.fleet == fleet]
            if needle:
                rows = [row for row in rows if needle in row.search_text]
            matches.append(rows)
        total = sum(map(len, matches))
        ordered = heapq.merge(*matches) if order == "attention" else _by_figure(matches, order)
        page = islice(ordered, min(offset, total), min(offset + limit, total))
        return [self.unpack(row) for row in page], total

    def heard_since(self, time_s: float) -> int:
        """How many packs have sent a frame since then, by the wall clock."""
        shards = (np.frombuffer(b"".join(pulses.values()), PULSE) for pulses in self.pulses)
        return sum(int((shard["heard_s"] >= time_s).sum()) for shard in shards)

    def alerts(self, wanted: AlertFilter, offset: int, limit: int) -> tuple[list[AlertPlace], int]:
        """A page of the matching alerts, and how many match in all.

        Firing alerts come first, the gravest of them first; then the newest.
        """
        hits = [_matching(table, shard, wanted) for shard, table in enumerate(self.tables)]
        pairs = list(zip(self.tables, hits, strict=True))
        entries = np.concatenate([table.alerts[found] for table, found in pairs])
        rows = np.concatenate([table.alert_rows[found] for table, found in pairs])
        shards = np.repeat(np.arange(len(hits)), [len(found) for found in hits])
        urgency = entries["rank"].astype(np.int8) * entries["firing"]
        order = np.lexsort((entries["key"], -entries["started_s"], -urgency))
        places = [
            AlertPlace(
                self.tables[shards[index]].rows[rows[index]].id_bytes.decode(),
                int(entries["key"][index]),
            )
            for index in order[offset : offset + limit]
        ]
        return places, len(order)

    def unpack(self, row: PackRow) -> FleetPack:
        pack_id = row.id_bytes.decode()
        pulse = np.frombuffer(self.pulses[shard_of(pack_id)][row.id_bytes], PULSE)[0]
        return FleetPack(
            pack_id=pack_id,
            attention=_ATTENTION_OF_RANK[-row.minus_rank],
            digest=Digest.model_validate_json(row.digest_json) if row.digest_json else None,
            outlook=OutlookBrief.model_validate_json(row.outlook_json),
            newest_s=_known(pulse["newest_s"]),
            heard_s=_known(pulse["heard_s"]),
            sob=_known(pulse["sob"]),
            spread_v=_known(pulse["spread_v"]),
        )


def _by_figure(shards: Sequence[Sequence[PackRow]], order: Order) -> Iterator[PackRow]:
    name, sign = _FIGURE_OF_ORDER[order]
    rows = list(chain.from_iterable(shards))
    figures = np.frombuffer(b"".join([row.figures for row in rows]), FIGURES)[name]
    return map(rows.__getitem__, np.argsort(sign * figures, kind="stable").tolist())


def _known(value: np.floating) -> float | None:
    # Through text, so that a float32 does not gain digits that were never measured.
    return float(str(value)) if math.isfinite(value) else None


def _matching(table: ShardTable, shard: int, wanted: AlertFilter) -> NDArray[np.intp]:
    alerts = table.alerts
    keep = np.ones(len(alerts), bool)
    if wanted.id is not None:
        keep &= alerts["key"] == np.uint64(alert_key(wanted.id))
    if wanted.pack_id is not None:
        if shard_of(wanted.pack_id) != shard:
            return np.empty(0, np.intp)
        id_bytes = wanted.pack_id.encode()
        keep &= np.array([row.id_bytes == id_bytes for row in table.rows], bool)[table.alert_rows]
    if wanted.fleet is not None:
        keep &= np.array([row.fleet == wanted.fleet for row in table.rows], bool)[table.alert_rows]
    if wanted.status is not None:
        keep &= alerts["firing"] == (wanted.status == "firing")
    if wanted.types:
        keep &= np.isin(alerts["type"], [ALERT_TYPES.index(name) for name in wanted.types])
    if wanted.severities:
        keep &= np.isin(alerts["rank"], [SEVERITY_RANK[name] for name in wanted.severities])
    if wanted.acknowledged is not None:
        keep &= alerts["acknowledged"] == wanted.acknowledged
    if wanted.since is not None:
        keep &= alerts["started_s"] >= wanted.since.timestamp()
    return np.flatnonzero(keep)
