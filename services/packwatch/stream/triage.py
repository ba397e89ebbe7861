"""Which packs need the engine now, told for a whole batch at once from their pulses.

The other packs' frames are only added to their windows. Putting frames off never changes a
result, so a mistake here could cost time but not correctness.
"""

import zlib
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from packwatch.health.memory.window import GAP_S
from packwatch.health.watch.safety import SafetyLimits
from packwatch.health.watch.screen import balance_of, extremes, signatures
from packwatch.telemetry.block import NO_LABELS, Block, Labels
from packwatch.telemetry.readings import Records, shape_of


@lru_cache(maxsize=4096)
def labels_hash(labels: Labels) -> int:
    return 0 if labels == NO_LABELS else zlib.crc32(repr(tuple(labels)).encode())


def triage(
    blocks: Sequence[Block], places: dict[str, int], pulses: Records, limits: SafetyLimits
) -> NDArray[np.bool_]:
    """For each pulse, whether its pack must be loaded. Updates the pulses for the new frames.

    `places` gives each pack's index in `pulses`; the pulse of a new pack is all zeros.
    """
    urgent = np.zeros(len(pulses), np.bool_)
    seen = np.zeros(len(pulses), np.bool_)
    for block in blocks:
        place = np.fromiter(map(places.__getitem__, block.pack_ids), np.intp, len(block.pack_ids))
        # Frames of two shapes must be merged by position, which only the engine's path does.
        urgent[place[seen[place]]] = True
        seen[place] = True
        urgent[place[_stands_out(block, place, pulses, limits)]] = True
    return urgent


def _stands_out(
    block: Block, place: NDArray[np.intp], pulses: Records, limits: SafetyLimits
) -> NDArray[np.bool_]:
    records, pulse = block.records, pulses[place]
    time_s = records["time_ms"] / 1000
    labels = np.fromiter(map(labels_hash, block.labels), np.uint32, len(place))
    bounds = pulse["min_v"], pulse["max_v"], pulse["max_c"]
    counts = np.bincount(place, minlength=len(pulses))

    before_s = pulse["newest_s"].copy()
    if counts.max() > 1:
        order = np.argsort(place, kind="stable")
        follows = place[order[1:]] == place[order[:-1]]
        before_s[order[1:][follows]] = time_s[order[:-1][follows]]
    stands_out: NDArray[np.bool_] = (
        (signatures(extremes(records), *bounds, limits) != pulse["signature"])
        | (records["time_ms"] >= pulse["wake_ms"])
        | (time_s - before_s > GAP_S)
        | (counts[place] > pulse["room"])
        | (pulse["cell_count"] != shape_of(records)[0])
        | ((labels != 0) & (labels != pulse["labels"]))
    )

    pulses["room"] -= np.minimum(counts, pulses["room"]).astype(np.uint16)
    pulses["labels"][place[labels != 0]] = labels[labels != 0]
    np.maximum.at(pulses["newest_s"], place, time_s)
    newest = time_s == pulses["newest_s"][place]
    pulses["sob"][place[newest]], pulses["spread_v"][place[newest]] = balance_of(records[newest])
    return stands_out
