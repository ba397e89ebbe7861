"""One pass from the summaries to all that they show of each cell."""

from dataclasses import dataclass, field

import numpy as np

from packwatch.health.cells.breaks import find_breaks, misfitting
from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.drift import Basis, Drift, fit_drift
from packwatch.health.cells.falling import falling_sigmas
from packwatch.health.cells.levels import level_if_usual, soc_at_full
from packwatch.health.cells.measured import Measured
from packwatch.health.cells.offsets import Offsets, soc_offsets
from packwatch.health.cells.pack_track import track_pack
from packwatch.health.cells.plateau import plateau_leak
from packwatch.health.cells.resistance import Resistance, fit_resistance
from packwatch.health.cells.rivals import weigh_rivals
from packwatch.health.memory.ledger import Ledger
from packwatch.health.memory.rows import DAY_S, Flags, no_flags, no_floats
from packwatch.health.memory.snapshots import Snapshots
from packwatch.health.memory.steps import Steps
from packwatch.telemetry.readings import Floats

# No sound channel is off by this much. A cell must have been, in a few of the newest snapshots.
CHANNEL_REACH_V, REACH_SNAPSHOTS, LATELY_SNAPSHOTS = 0.01, 2, 16
# A neighbour this far out the other way may share a sense wire too slightly off to be named.
MIRRORED_SOC = 0.04
# Rival causes are weighed for this many cells, those furthest out, if they are this far out.
MOST_WEIGHED, WEIGHED_SWING, WEIGHED_LOST_SOC = 12, 0.03, 0.01
# Those that seem to leak this fast are also tested for falling, from this long before the onset.
WEIGHED_LEAK_PER_DAY, BEFORE_ONSET_DAYS = 0.001, 1.0
# On LFP this many are fitted again in volts: those that fall by this many standard errors, and
# have lately read this far below the pack.
MOST_REFITTED, REFITTED_SIGMAS, REFITTED_BELOW_V = 3, 1.0, 0.005
# A fall this plain and this old is measured better by the drift model.
PLAIN_FALL_SIGMAS, OLD_FALL_DAYS = 5.0, 7.0


@dataclass(frozen=True, eq=False)
class CellFit:
    """Arrays are (cells,). Per-cell figures are against the median cell; errors are standard."""

    time_s: float = -np.inf
    capacity_ah: float = np.nan
    capacity_error: float = np.nan  # as a share
    resistance: Resistance = field(default_factory=Resistance)
    swing: Measured = field(default_factory=Measured)  # the pack's capacity over the cell's, less 1
    swing_sigmas: Floats = field(default_factory=no_floats)  # against its best rival
    leak_per_day: Measured = field(default_factory=Measured)  # share of capacity
    leak_sigmas: Floats = field(default_factory=no_floats)  # against its best rival
    falling_sigmas: Floats = field(default_factory=no_floats)  # NaN unless it seems to leak
    leaks_in_volts: Flags = field(default_factory=no_flags)  # beyond doubt, by `plateau_leak`
    leak_days: Floats = field(default_factory=no_floats)  # for how long it has been watched so
    level: Measured = field(default_factory=Measured)  # SOC offset at the highest charge seen
    level_if_usual: Measured = field(default_factory=Measured)
    soc_at_full: Measured = field(default_factory=Measured)
    full_seen: bool = False
    misfit: Floats = field(default_factory=no_floats)  # above 1, the model does not hold
    reach_v: Floats = field(default_factory=no_floats)  # how far out it has lately read

    @property
    def conclusive(self) -> Flags:
        """The cells whose drift fits the model, and is more than their channel could fake."""
        level, beside = self.level.value, np.pad(self.level.value, 1)
        opposed = np.maximum(-np.sign(level) * beside[:-2], -np.sign(level) * beside[2:])
        mirrored = opposed >= np.maximum(np.abs(level) / 2, MIRRORED_SOC)
        conclusive: Flags = (self.misfit <= 1) & (self.reach_v >= CHANNEL_REACH_V) & ~mirrored
        return conclusive


def fit_cells(
    snapshots: Snapshots,
    ledger: Ledger,
    steps: Steps,
    sign: float,
    hour_ah: float,
    model: CellModel,
) -> tuple[CellFit, Floats]:
    """The fit, and for each cell the time of a break that it has found, or -inf."""
    time_s, cells = snapshots.time_s, snapshots.deviation_v.shape[1]
    track = track_pack(snapshots, ledger, steps, sign, hour_ah, model)
    step_soc = np.interp(steps.time_s, time_s, track.soc)
    resistance = fit_resistance(steps, step_soc, cells, sign, model)
    offsets = soc_offsets(snapshots, track, resistance.excess, model)
    day = (time_s - time_s[-1]) / DAY_S
    basis = Basis.of(day, track, model)
    drift, deserved = fit_drift(basis, offsets)

    starts = find_breaks(basis, deserved, drift)
    if starts.any():
        present = np.arange(len(day))[:, None] >= starts
        offsets = Offsets(offsets.soc * present, offsets.weight * present)
        drift, deserved = fit_drift(basis, offsets)

    in_volts = np.zeros(cells, np.bool_)
    if model.chemistry == "lfp" and model.has_own_curve:
        for cell in _falling_lately(snapshots, drift, unbroken=starts == 0):
            excess = resistance.excess[cell]
            if found := plateau_leak(snapshots, track, offsets, cell, excess, model):
                in_volts[cell], drift.onset_age_days[cell] = True, found.onset_age_days
                drift.terms[cell], drift.covariance[cell] = found.terms, found.covariance

    watched_days = -day[(offsets.weight > 0).argmax(axis=0)]
    swing, leak = drift.mix([0, 1, 0]), drift.mix([0, 0, -1]).centred()
    leak_days = np.fmin(drift.onset_age_days, watched_days)
    leak_sigmas, swing_sigmas = np.zeros((2, cells))
    falling = np.full(cells, np.nan)
    for cell in _furthest_out(swing.value, leak.value * leak_days):
        proof = weigh_rivals(basis, deserved.of_cell(cell))
        leak_sigmas[cell], swing_sigmas[cell] = proof.leak_sigmas, proof.swing_sigmas
        if leak.value[cell] >= WEIGHED_LEAK_PER_DAY:
            since_s = time_s[-1] - (leak_days[cell] + BEFORE_ONSET_DAYS) * DAY_S
            falling[cell] = falling_sigmas(snapshots, cell, since_s, hour_ah)

    highest_soc = track.soc[np.argmax(track.soc - 2 * np.minimum(track.soc_error, 1.0))]
    at_full, full_seen = soc_at_full(track, offsets, drift)
    return CellFit(
        time_s=float(time_s[-1]),
        capacity_ah=float(track.capacity.capacity_ah) if track.capacity else np.nan,
        capacity_error=track.capacity.error if track.capacity else np.nan,
        resistance=resistance,
        swing=swing,
        swing_sigmas=swing_sigmas,
        leak_per_day=leak,
        leak_sigmas=leak_sigmas,
        falling_sigmas=falling,
        leaks_in_volts=in_volts,
        leak_days=leak_days,
        level=drift.mix([1, highest_soc - 1, 0]).centred(),
        level_if_usual=level_if_usual(drift, highest_soc).centred(),
        soc_at_full=at_full,
        full_seen=full_seen,
        misfit=misfitting(offsets, drift),
        reach_v=_reach_v(snapshots, offsets, drift),
    ), np.where(starts > 0, time_s[starts], -np.inf)


def _falling_lately(snapshots: Snapshots, drift: Drift, unbroken: Flags) -> list[int]:
    leak = drift.mix([0, 0, -1]).centred()
    below = snapshots.deviation_v[-LATELY_SNAPSHOTS:] <= -REFITTED_BELOW_V
    sigmas = leak.value / leak.error * (unbroken & (below.sum(axis=0) >= REACH_SNAPSHOTS))
    sigmas[(sigmas >= PLAIN_FALL_SIGMAS) & (drift.onset_age_days > OLD_FALL_DAYS)] = 0.0
    return [c for c in np.argsort(-sigmas)[:MOST_REFITTED].tolist() if sigmas[c] >= REFITTED_SIGMAS]


def _furthest_out(swing: Floats, lost_soc: Floats) -> list[int]:
    reach = np.maximum(swing / WEIGHED_SWING, lost_soc / WEIGHED_LOST_SOC)
    return [cell for cell in np.argsort(-reach)[:MOST_WEIGHED].tolist() if reach[cell] > 1]


def _reach_v(snapshots: Snapshots, offsets: Offsets, drift: Drift) -> Floats:
    """Counting only readings on the side that the fit puts the cell, as a new cell's are not."""
    side = np.sign(offsets.soc - drift.residual) * (offsets.weight > 0)
    apart_v = np.nan_to_num(snapshots.deviation_v * side)[-LATELY_SNAPSHOTS:]
    reach_v: Floats = np.sort(apart_v, axis=0)[-REACH_SNAPSHOTS:][0]
    return reach_v
