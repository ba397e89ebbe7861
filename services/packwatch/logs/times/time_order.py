"""Putting a log that is newest first, or in no order, into order of time."""

import json
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import chain, groupby
from operator import itemgetter

from packwatch.telemetry.block import Block, Labels, Rejection
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.readings import join_rows, shape_of, split_rows

Parts = Iterator[tuple[list[Block], list[Rejection]]]

# A gateway's re-sent frames make a few steps go back, and are left to the engine as they came.
_UNORDERED_SHARE = 0.3
_NEWEST_FIRST_SHARE = 0.8
_FRAMES_PER_PART = 1000


@contextmanager
def scratch_database() -> Iterator[sqlite3.Connection]:
    """A database in the temporary folder, which sorts in bounded memory. Raises `BadInput`."""
    try:
        with closing(sqlite3.connect("")) as disk:
            yield disk
    except sqlite3.OperationalError as error:
        raise BadInput(f"cannot sort its rows in the temporary folder: {error}") from None


def oldest_first(parts: Parts, say: Callable[[str], None]) -> Parts:
    """The parts as they are, or sorted on disk if the top of the log is not in order of time."""
    for blocks, rejected in parts:
        if not blocks:
            yield blocks, rejected
            continue
        whole, backward = chain([(blocks, rejected)], parts), _backward_share(blocks)
        if backward <= _UNORDERED_SHARE:
            yield from whole
            return
        newest_first = backward >= _NEWEST_FIRST_SHARE
        how = "newest first" if newest_first else "not in order of time"
        say(f"Order: the rows are {how}, so they were sorted.")
        yield from _sorted(whole, newest_first)


def _backward_share(blocks: Sequence[Block]) -> float:
    """Of the steps in time from one of a pack's rows to its next."""
    block = max(blocks, key=lambda block: len(block.pack_ids))
    # In a large fleet's log no pack may have come twice yet.
    by_pack = len(set(block.pack_ids)) < len(block.pack_ids)
    last_ms: dict[str | None, int] = {}
    back = forth = 0
    for pack_id, time_ms in zip(block.pack_ids, block.records["time_ms"].tolist(), strict=True):
        key = pack_id if by_pack else None
        step_ms, last_ms[key] = time_ms - last_ms.get(key, time_ms), time_ms
        back, forth = back + (step_ms < 0), forth + (step_ms > 0)
    return back / max(back + forth, 1)


def _sorted(parts: Parts, newest_first: bool) -> Parts:
    """Rejections come as they are found. The frames' positions become their ranks in time."""
    with scratch_database() as disk:
        disk.execute("CREATE TABLE frames (time, line, cells, names, row)")
        for blocks, rejected in parts:
            for block in blocks:
                disk.executemany("INSERT INTO frames VALUES (?,?,?,?,?)", _stored(block))
            yield [], rejected
        lines = "line DESC" if newest_first else "line"
        ordered = disk.execute(f"SELECT cells, names, row FROM frames ORDER BY time, {lines}")
        rank = 0
        while some := ordered.fetchmany(_FRAMES_PER_PART):
            blocks = []
            for cells, run in groupby(some, itemgetter(0)):
                _, written, rows = zip(*run, strict=True)
                names = list(map(json.loads, written))
                pack_ids, labels = [own[0] for own in names], [Labels(*own[1]) for own in names]
                ranks = list(range(rank, rank := rank + len(rows)))
                blocks.append(Block(pack_ids, labels, ranks, join_rows(list(rows), cells)))
            yield blocks, []


def _stored(block: Block) -> Iterator[tuple[int, int, int, str, bytes]]:
    return zip(
        block.records["time_ms"].tolist(),
        block.positions,
        [shape_of(block.records)[0]] * len(block.positions),
        map(json.dumps, zip(block.pack_ids, block.labels, strict=True)),
        split_rows(block.records),
        strict=True,
    )
