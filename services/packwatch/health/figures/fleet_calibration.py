"""SOH from the field ERL, taught by those packs of a profile whose capacity could be measured."""

from collections.abc import Sequence

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from packwatch.health.report import Digest
from packwatch.methods.box_cox import BoxCox, fit_box_cox
from packwatch.methods.resistant_line import near_line
from packwatch.telemetry.readings import Floats

# With fewer, a fit of three parameters and its held-out error are both mostly chance.
MIN_PACKS = 8
# Of the cross-validation. It bounds the fits that a large fleet costs.
FOLDS = 10
# The held-out error must be under this share of the error of predicting the mean; a narrower win
# among a few packs is chance.
MAX_ERROR_SHARE = 0.9
# A pack this near the line is never left out, however closely the others lie.
LEAST_OUTLIER_SOH = 0.05


class FleetCalibration(BaseModel):
    """A Box–Cox regression of SOH on field ERL, and how it did on packs left out of it."""

    model_config = ConfigDict(frozen=True)

    regression: BoxCox
    packs: int
    held_out_error: float = Field(description="Mean absolute error in SOH.")
    held_out_rmse: float
    baseline_error: float = Field(description="The same for predicting the mean.")


def calibrate_fleet(digests: Sequence[Digest]) -> FleetCalibration | None:
    """None unless enough packs have both figures, and ERL predicts their SOH better than a mean."""
    labelled = erl_and_soh(digests)
    if len(labelled) < MIN_PACKS:
        return None
    erl_ohm, soh = np.array(labelled).T
    # One mismeasured capacity, or one pack with a bad joint, would tilt the whole fleet's figures.
    usual = near_line(erl_ohm, soh, LEAST_OUTLIER_SOH)
    erl_ohm, soh = erl_ohm[usual], soh[usual]
    if len(np.unique(erl_ohm)) < MIN_PACKS:
        return None
    errors, baseline = _held_out_errors(erl_ohm, soh)
    regression = fit_box_cox(erl_ohm, soh, cautious=True)
    if regression.slope >= 0 or not errors.mean() < MAX_ERROR_SHARE * baseline.mean():
        return None
    return FleetCalibration(
        regression=regression,
        packs=len(soh),
        held_out_error=errors.mean(),
        held_out_rmse=np.sqrt((errors**2).mean()),
        baseline_error=baseline.mean(),
    )


def _held_out_errors(erl_ohm: Floats, soh: Floats) -> tuple[Floats, Floats]:
    errors, baseline = np.empty_like(soh), np.empty_like(soh)
    folds = np.arange(len(soh)) % FOLDS
    for fold in np.unique(folds):
        out = folds == fold
        regression = fit_box_cox(erl_ohm[~out], soh[~out], cautious=True)
        errors[out] = regression.predict_clamped(erl_ohm[out]) - soh[out]
        baseline[out] = soh[~out].mean() - soh[out]
    return np.abs(errors), np.abs(baseline)


def erl_and_soh(digests: Sequence[Digest]) -> list[tuple[float, float]]:
    """Of the packs that have both an ERL and a measured capacity, in order of ERL."""
    return sorted((d.erl_ohm, d.measured_soh) for d in digests if d.erl_ohm and d.measured_soh)
