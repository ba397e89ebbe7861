"""Which packs need the engine now, and which first, told for a whole batch from their pulses.

The other packs' frames are only added to their windows. Putting frames off never changes a
result, so a mistake here could make an alert late, but not wrong.
"""

import zlib
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from packwatch.health.memory.window import GAP_S
from packwatch.health.rules import Rules
from packwatch.health.watch.limits import SafetyLimits
from packwatch.health.watch.load import COLD_CHARGE_S
from packwatch.health.watch.screen import balance_of, screen, signatures
from packwatch.store.pulse import HAS_LIMITS, STAMP_BIT
from packwatch.telemetry.block import NO_LABELS, Block, Labels
from packwatch.telemetry.readings import UNTIMED, Records, shape_of

# What a pack needs. One that is `ALARMING` may be about to raise or resolve a safety alert; one
# that is `DUE` has a window to close, or some other change to take in.
WAITS, DUE, ALARMING = range(3)


@lru_cache(maxsize=4096)
def labels_hash(labels: Labels) -> int:
    return 0 if labels == NO_LABELS else zlib.crc32(repr(tuple(labels)).encode())


def triage(
    blocks: Sequence[Block], places: Sequence[NDArray[np.intp]], pulses: Records, rules: Rules
) -> NDArray[np.int64]:
    """For each pulse, what its pack needs. Updates the pulses for the new frames.

    `places` gives each block's packs as indices in `pulses`. A new pack's pulse is all zeros.
    """
    kinds = list(dict.fromkeys(map(rules.safety_of, rules.stamps)))
    kind = np.full(len(pulses), -1)
    stamps = pulses["flags"] >> STAMP_BIT
    for name, stamp in rules.stamps.items():
        kind[stamps == stamp] = kinds.index(rules.safety_of(name))
    needs = np.where(kind < 0, DUE, WAITS)  # its limits are not those that are now configured
    kind[kind < 0] = 0
    seen = np.zeros(len(pulses), np.bool_)
    for block, place in zip(blocks, places, strict=True):
        # Frames of two shapes must be merged by position, which only the engine's path does.
        np.maximum.at(needs, place[seen[place]], DUE)
        seen[place] = True
        labels = np.zeros(len(place), np.uint32)
        if block.labels.count(NO_LABELS) < len(place):
            labels[:] = list(map(labels_hash, block.labels))
        for index, limits in enumerate(kinds):
            if (rows := np.flatnonzero(kind[place] == index)).size:
                records = block.records if len(rows) == len(place) else block.records.take(rows)
                found = _needs(records, labels[rows], place[rows], pulses, limits)
                np.maximum.at(needs, place[rows], found)
    return needs


def _needs(
    records: Records,
    labels: NDArray[np.uint32],
    place: NDArray[np.intp],
    pulses: Records,
    limits: SafetyLimits,
) -> NDArray[np.int64]:
    pulse, time_s = pulses.take(place), records["time_ms"] / 1000
    min_v, max_v, max_c = pulse["min_v"], pulse["max_v"], pulse["max_c"]
    suspect, unread = screen(records, min_v, max_v, max_c, limits)
    signature = np.zeros(len(place), np.int64)
    if suspect.any():
        bounds = min_v[suspect], max_v[suspect], max_c[suspect]
        signature[suspect] = signatures(records[suspect], *bounds, limits)
    counts = np.bincount(place, minlength=len(pulses))

    before_s = pulse["newest_s"].copy()
    if counts.max() > 1:
        order = np.argsort(place, kind="stable")
        follows = place[order[1:]] == place[order[:-1]]
        before_s[order[1:][follows]] = time_s[order[:-1][follows]]
    if unread.any():  # a channel may be lost by then
        lost_ms = np.rint(1000 * (before_s[unread] + limits.blind_after_s)).astype(np.int64)
        np.minimum.at(pulses["wake_ms"], place[unread], lost_ms)
    alarming = (
        (signature != pulse["signature"])
        | (np.abs(records["current_a"]) > pulse["max_a"])
        | _charges_cold(records, place, pulses)
    )
    due = (
        (pulse["flags"] & HAS_LIMITS == 0)
        | (records["flags"] & UNTIMED != 0)
        | (records["time_ms"] >= pulses["wake_ms"][place])
        | (time_s - before_s > GAP_S)
        | (counts[place] > pulse["room"])
        | (pulse["cell_count"] != shape_of(records)[0])
        | ((labels != 0) & (labels != pulse["labels"]))
    )

    pulses["room"] -= np.minimum(counts, pulses["room"]).astype(np.uint16)
    pulses["labels"][place[labels != 0]] = labels[labels != 0]
    np.maximum.at(pulses["newest_s"], place, time_s)
    newest = np.flatnonzero(time_s == pulses["newest_s"][place])
    balance = balance_of(records.take(newest))
    pulses["sob"][place[newest]], pulses["spread_v"][place[newest]] = balance
    return np.where(alarming | (due & suspect), ALARMING, DUE * due)


def _charges_cold(records: Records, place: NDArray[np.intp], pulses: Records) -> NDArray[np.bool_]:
    """Frames by which a cold pack may have charged hard for too long. Braking loads no pack."""
    hard: NDArray[np.bool_] = records["current_a"] <= -pulses["cold_a"][place]
    hard &= pulses["flags"][place] & HAS_LIMITS != 0
    since_s, time_s = pulses["charging_s"], records["time_ms"] // 1000
    if hard.any():
        since_s[place[hard & (since_s[place] == 0)]] = 2**32 - 1
        np.minimum.at(since_s, place[hard], time_s[hard].astype(np.uint32))
    lasted: NDArray[np.bool_] = hard & (time_s - since_s[place] >= COLD_CHARGE_S - 1)
    ended = np.zeros(len(pulses), np.bool_)
    ended[place[records["current_a"] > -pulses["cold_a"][place]]] = True
    ended[place[hard]] = False
    since_s[ended] = 0
    return lasted
