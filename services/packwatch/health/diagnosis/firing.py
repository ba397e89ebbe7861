"""Which cells have alerts firing, read from the keys of their findings."""

import numpy as np

from packwatch.health.alert import AlertType
from packwatch.health.memory.rows import Flags

GROUP = "group"


def subject_of(index: int) -> str:
    return f"cell {index + 1}"


def firing_cells(firing: frozenset[str], kind: AlertType, cells: int) -> Flags:
    flags, prefix = np.zeros(cells, np.bool_), f"{kind}/cell "
    flags[[int(key.removeprefix(prefix)) - 1 for key in firing if key.startswith(prefix)]] = True
    return flags


def numbers_of(flags: Flags) -> tuple[int, ...]:
    return tuple((np.flatnonzero(flags) + 1).tolist())
