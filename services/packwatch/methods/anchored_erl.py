"""SOH from ERL for one battery: the paper's Box–Cox line, drawn through a measured capacity.

    (SOH / SOH₀)(λ) = −elasticity · (ERL / ERL₀ − 1)

Batteries of one type differ in ERL for reasons that are not ageing, and that falls out of the
ratio. All that is left to know is the slope.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import boxcox, inv_boxcox

from packwatch.methods.box_cox import BoxCox
from packwatch.methods.curves import Floats
from packwatch.methods.resistant_line import near_line

# The share by which a slope that is known exactly may still be wrong for the fade to come: one
# from the battery's own past, and one from its fleet.
OWN_DOUBT, FLEET_DOUBT = 0.25, 0.3
FEWEST_POINTS = 4


@dataclass(frozen=True, slots=True)
class Slope:
    elasticity: float  # the share of capacity lost for each share of ERL gained
    doubt: float  # the standard error of its log

    def log_carried(self, log_ratio: float) -> float:
        """The log of SOH over the anchor's, given the log of ERL over the anchor's."""
        # Ageing does not run backwards, so a fall is small or a renewal: the tangent serves.
        if log_ratio < 0:
            return -self.elasticity * log_ratio
        return math.log(inv_boxcox(-self.elasticity * math.expm1(log_ratio), LAMBDA))


# If a cell only lost active area, capacity times resistance would be constant: λ = −1, and an
# elasticity of 1. Films and joints add resistance at no cost in capacity, which lowers it.
LAMBDA = -1.0
PRIOR_SLOPE = Slope(elasticity=0.7, doubt=0.5)


def fleet_slope(regression: BoxCox) -> Slope:
    """The prior, corrected by a falling regression over many batteries, across its range."""
    newest, oldest = regression.curve(np.array([regression.x_min, regression.x_max]))
    found = -boxcox(oldest / newest, LAMBDA) / (regression.x_max / regression.x_min - 1)
    return _corrected(PRIOR_SLOPE, found, FLEET_DOUBT**2)


def own_slope(
    erl: Floats,
    soh: Floats,
    errors: tuple[float, float],
    independent: float,
    prior: Slope,
    erl_now: float,
) -> Slope:
    """`prior`, corrected by as much as a battery's own pairs of ERL and SOH can show.

    `errors` are those of one ERL and of one SOH, as shares, and the pairs are worth `independent`
    separate ones. Both wander, so the slope lies between that of either regressed on the other.
    Cells lose capacity in other ways as they age, so the further `erl_now` is beyond the pairs,
    against their own spread, the less they count.
    """
    if len(erl) < FEWEST_POINTS:
        return prior
    rise, fall = erl / np.median(erl) - 1, -np.asarray(boxcox(soh / np.median(soh), LAMBDA))
    usual = near_line(
        fall.astype(np.float64), rise, 3 * errors[0]
    )  # a bad joint raises ERL and takes no capacity
    if usual.sum() < FEWEST_POINTS:
        return prior
    (rise2, both), (_, fall2) = np.cov(rise[usual], fall[usual])
    # Neither a capacity that only settles nor an ERL that only wanders tells the slope.
    if rise2 <= errors[0] ** 2 or fall2 <= errors[1] ** 2 or both <= 0:
        return prior
    found, correlation = np.sqrt(fall2 / rise2), min(both / np.sqrt(rise2 * fall2), 1)
    reach2 = 1 + max(erl_now / np.median(erl) - 1 - rise[usual].max(), 0) ** 2 / rise2
    doubt2 = np.log(correlation) ** 2 + (1 / correlation**2 - 1) / independent
    doubt2 += errors[0] ** 2 / rise2 + errors[1] ** 2 / fall2 + OWN_DOUBT**2 * reach2
    return _corrected(prior, found, doubt2)


def _corrected(prior: Slope, found: float, doubt2: float) -> Slope:
    kept = prior.doubt**2 / (prior.doubt**2 + doubt2)
    elasticity = prior.elasticity * (found / prior.elasticity) ** kept
    return Slope(float(elasticity), max(math.sqrt(kept * doubt2), OWN_DOUBT))
