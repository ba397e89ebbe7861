"""Blocks of frames, sorted out by pack and kept in their order of arrival."""

from collections.abc import Iterable
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from packwatch.health.intake.records import advance_with_records
from packwatch.health.pack import Pack
from packwatch.health.rules import Rules
from packwatch.telemetry.block import Block, Labels
from packwatch.telemetry.readings import shape_of, split_rows


class Arrival(NamedTuple):
    position: int
    cell_count: int
    labels: Labels
    row: bytes


def by_pack(blocks: Iterable[Block]) -> dict[str, list[Arrival]]:
    packs: dict[str, list[Arrival]] = {}
    for block in blocks:
        cell_count, _ = shape_of(block.records)
        rows = split_rows(block.records)
        for pack_id, position, labels, row in zip(
            block.pack_ids, block.positions, block.labels, rows, strict=True
        ):
            packs.setdefault(pack_id, []).append(Arrival(position, cell_count, labels, row))
    for arrivals in packs.values():
        arrivals.sort(key=itemgetter(0))
    return packs


def feed(pack: Pack, arrivals: Iterable[Arrival], rules: Rules) -> None:
    for (cell_count, labels), run in groupby(arrivals, itemgetter(1, 2)):
        pack.relabel(labels)
        advance_with_records(pack, [arrival.row for arrival in run], cell_count, rules)
