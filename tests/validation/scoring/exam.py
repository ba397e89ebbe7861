"""The packs that are examined, and what is planted in them.

Packs have 24 cells, are NMC and LFP by turns, and start in any season. Half have no fault, and a
quarter of those have a module of six cells replaced. The other half get two faults, in different
cells, every 55 days, each repaired 21 days after its onset; two in five of these packs end in a
thermal event. A quarter of the faults are subtle, and show where detection ends. The sizes belong
to the simulator and do not follow Packwatch's thresholds. No fault is left out for being hard to
see: a pack with no current, or an LFP pack that never leaves its plateau, counts like any other.
"""

from dataclasses import replace
from itertools import cycle

import numpy as np

from packwatch.simulate.fleet import (
    FAULT_SIZES,
    LASTING_TYPES,
    MODULE_CELLS,
    REPAIR_AFTER_DAYS,
    draw_fault,
    draw_fleet,
    with_fault,
)
from packwatch.simulate.spec import DAY_S, Replacement

FIRST_ONSET_DAY = 10
ONSET_SPREAD_DAYS = 15
ROUND_DAYS = 55
SUBTLE_SHARE = 0.25
MODULE_SWAP_SHARE = 0.25
RUNAWAY_SHARE = 0.4


def draw_exam(seed, packs, days):
    """Pairs of an NMC and an LFP pack, faulty and sound by turns, starting in any season."""
    types = {"nmc": cycle(LASTING_TYPES), "lfp": cycle(LASTING_TYPES)}
    exam = []
    for index, spec in enumerate(draw_fleet(seed, packs)):
        rng = np.random.default_rng([seed, index, 1])
        spec = replace(spec, start_s=spec.start_s + DAY_S * int(rng.integers(365)))
        spec = replace(spec, make=1 + seed + 1000 * index)
        if index % 4 < 2:
            spec = _plant(spec, days, types[spec.chemistry], rng)
        elif rng.random() < MODULE_SWAP_SHARE:
            first = 1 + MODULE_CELLS * int(rng.integers(spec.cell_count // MODULE_CELLS))
            cells = tuple(range(first, first + MODULE_CELLS))
            day = int(rng.integers(days // 4, 3 * days // 4 + 1))
            spec = replace(spec, replacements=(Replacement(day, cells),))
        exam.append(spec)
    return exam


def is_plain(fault):
    """Whether it is of a size that a workshop would want to hear of."""
    return fault.mode != "opposite" or fault.size >= FAULT_SIZES[fault.type][1]


def _plant(spec, days, types, rng):
    # Odd cells only, so that a shared sense wire never reaches another fault's cell.
    cells = cycle(rng.permutation(np.arange(1, spec.cell_count, 2)).tolist())
    last_round = days - ONSET_SPREAD_DAYS - REPAIR_AFTER_DAYS
    for first_day in range(FIRST_ONSET_DAY, last_round + 1, ROUND_DAYS):
        for _ in range(2):
            day = first_day + int(rng.integers(ONSET_SPREAD_DAYS))
            subtle = rng.random() < SUBTLE_SHARE
            fault = draw_fault(rng, next(types), next(cells), day, subtle=subtle)
            spec = with_fault(spec, fault)
    if rng.random() < RUNAWAY_SHARE:
        subtle = rng.random() < SUBTLE_SHARE
        spec = with_fault(
            spec, draw_fault(rng, "thermal_event", next(cells), days - 2, subtle=subtle)
        )
    return spec
