"""The median cell's state of charge at every snapshot, from voltage and counted charge together."""

from dataclasses import dataclass

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.pack_capacity import OFFSET_C_RATE, PackCapacity, fit_pack_capacity
from packwatch.health.cells.rest_voltage import polarisation_v, read_voltages
from packwatch.health.memory.ledger import Ledger
from packwatch.health.memory.robust import middle
from packwatch.health.memory.signals import IDLE_C_RATE
from packwatch.health.memory.snapshots import Snapshots
from packwatch.health.memory.steps import Steps
from packwatch.telemetry.readings import Floats

# A typical cell's drop under its one-hour current, and how far a sustained drop may be from it.
TYPICAL_DROP_V = 0.15
# A sustained drop is about this many times the drop after 10 s.
SUSTAINED_RATIO = 1.3
DROP_ERROR = 0.7
# Before capacity has been measured, the rating is taken to be this far from it.
RATED_ERROR = 0.12
# With no rating, the deepest cycle of the newest snapshots is taken to be this share of it.
USUAL_DEPTH, DEEPEST_OF, GUESSED_ERROR = 0.75, 30, 0.25
GAP_SOC_ERROR = 0.004
UNKNOWN_SOC_ERROR = 0.3
# LFP types differ by more in voltage than the top of the curve rises. But above its plateau, any
# type's cells fan out by this much, a quarter of them, only when the pack is about this full.
FANNED_V, ABOVE_PLATEAU_V, FANNED_SOC, FANNED_SOC_ERROR = 0.005, 3.33, 0.975, 0.018


@dataclass(frozen=True, slots=True)
class PackTrack:
    """Arrays are (snapshots,)."""

    soc: Floats
    soc_error: Floats
    drop_v: Floats  # under the current that flows; negative on charge
    # How far the load, and what is left of it, has moved the voltage from rest.
    overvoltage_v: Floats
    capacity: PackCapacity | None


def track_pack(
    snapshots: Snapshots,
    ledger: Ledger,
    steps: Steps,
    sign: float,
    hour_ah: float,
    model: CellModel,
) -> PackTrack:
    positions = ledger.positions(
        snapshots.time_s, snapshots.charge_ah, snapshots.loaded_s, sign, hour_ah
    )
    ohm = SUSTAINED_RATIO * sign * middle(steps.resistance_ohm)
    current_a = np.nan_to_num(sign * snapshots.current_a)
    drop_v = current_a * (ohm if ohm > 0 else TYPICAL_DROP_V / hour_ah)
    # With no current, only the first frames after a silence are known to be free of load.
    blind = np.isnan(snapshots.current_a) & np.isfinite(snapshots.loaded_s)
    load_v = np.where(blind, 0.2 * TYPICAL_DROP_V, np.abs(drop_v))
    reading = read_voltages(snapshots.centre_v + drop_v, DROP_ERROR * load_v, positions, model)
    capacity = fit_pack_capacity(reading, positions, hour_ah, model)
    overvoltage_v = load_v + polarisation_v(positions.rested_s)
    soc, variance = reading.soc, np.minimum(reading.soc_error, UNKNOWN_SOC_ERROR) ** 2
    if model.chemistry == "lfp" and not model.has_own_curve:
        fanned = (
            4 * (snapshots.deviation_v >= FANNED_V).sum(axis=1) >= snapshots.deviation_v.shape[1]
        )
        calm = np.abs(current_a) <= IDLE_C_RATE * hour_ah
        full = fanned & calm & ~blind & (snapshots.centre_v >= ABOVE_PLATEAU_V) & (soc < FANNED_SOC)
        soc, variance = (
            np.where(full, FANNED_SOC, soc),
            np.where(full, FANNED_SOC_ERROR**2, variance),
        )

    counting = capacity
    if counting is None and model.rated_capacity_ah is not None:
        counting = PackCapacity(model.rated_capacity_ah, RATED_ERROR, 0.0, 0.0)
    elif counting is None and model.chemistry == "lfp" and current_a.any():
        # On the plateau even a rough count places the pack better than its voltage does.
        deepest_ah = float(np.ptp(positions.charge_ah[-DEEPEST_OF:]))
        counting = PackCapacity(max(hour_ah, deepest_ah / USUAL_DEPTH), GUESSED_ERROR, 0.0, 0.0)
    if counting is not None:
        soc = soc + counting.hysteresis_sigmas * reading.soc_per_hysteresis
        charge_ah = positions.charge_ah - counting.offset_a * positions.logged_h
        doubt = positions.variance_ah2 / counting.capacity_ah**2 + positions.gaps * GAP_SOC_ERROR**2
        doubt += positions.logged_h * OFFSET_C_RATE**2
        soc, variance = _carry(
            soc, variance, charge_ah / counting.capacity_ah, doubt, counting.error
        )
    soc_error = np.where(np.isinf(reading.soc_error), np.inf, np.sqrt(variance))
    return PackTrack(soc.clip(0.0, 1.0), soc_error, drop_v, overvoltage_v, capacity)


def _carry(
    soc: Floats, variance: Floats, spent: Floats, doubt: Floats, capacity_error: float
) -> tuple[Floats, Floats]:
    """Count charge from the best snapshot before each one, and from the best after it.

    This is what places a snapshot on LFP's plateau. Where the two counts disagree, or the voltage
    contradicts them, a trip went unlogged, and the error grows to say so.
    """
    rows = np.arange(len(soc))
    carried = variance + np.abs(doubt - doubt[:, None])
    carried += (capacity_error * (spent - spent[:, None])) ** 2
    later = rows - rows[:, None]
    sources = np.stack(
        [np.where(side, carried, np.inf).argmin(axis=1) for side in (later <= 0, later >= 0)]
    )
    guesses, variances = (soc + spent)[sources] - spent, carried[rows, sources]
    refuted = (guesses - soc) ** 2 > 6 * (variances + variance)
    guesses, variances = np.where(refuted, soc, guesses), np.where(refuted, variance, variances)
    mean = (guesses / variances).sum(axis=0) / (1 / variances).sum(axis=0)
    dispute = np.maximum((guesses[0] - guesses[1]) ** 2 - 4 * variances.sum(axis=0), 0.0) / 4
    return mean, np.minimum(variances.min(axis=0) + dispute, variance)
