"""Default curves for each chemistry, derived by `tests/validation/curves.py` from measured cells.

NMC: LG 18650HG2, Phillip Kollmeyer, McMaster University.
NCA: Panasonic 18650PF, Phillip Kollmeyer, University of Wisconsin-Madison.
LFP: A123 cell, Gregory Plett, University of Colorado Colorado Springs.
LCO: Enertech pouch, Ai, Kraft, Sturm, Jossen and Wu (2020), as shipped with PyBaMM.
LTO: no measured cell is at hand, so it has NMC's shape between a titanate cell's voltages.

The LCO cell has no charge curve, so its OCV is its discharge curve raised by NCA's half gap. LTO's
voltages and limits follow the two titanate cells of SimSES 1.3 (Technical University of Munich).
Each OCV lies midway between slow charge and slow discharge. On LFP's plateau it says next to
nothing of another cell's SOC.
"""

from functools import cache

import numpy as np

from packwatch.methods.curves import Curves

# fmt: off
_SOC_PERCENT = (
    0, 1, 2, 3, 4, 6, 8, 10, 12.5, 15, 17.5, 20, 22.5, 25, 27.5, 30, 32.5, 35, 37.5, 40, 42.5,
    45, 47.5, 50, 52.5, 55, 57.5, 60, 62.5, 65, 67.5, 70, 72.5, 75, 77.5, 80, 82.5, 85, 87.5,
    90, 92.5, 95, 96, 97, 98, 99, 100,
)
_OCV_MV = {
    "nmc": (
        2879.2, 3011.5, 3093.3, 3153.3, 3199, 3260.4, 3311.2, 3358.8, 3402.5, 3438.7, 3474,
        3502.2, 3523.8, 3544.6, 3572.8, 3595.8, 3614.2, 3631.2, 3646.2, 3661.4, 3678, 3696.6,
        3717.4, 3740.1, 3764, 3789.2, 3818.8, 3844.4, 3870.1, 3893.2, 3913.3, 3933.2, 3954.7,
        3978.4, 4004.1, 4030, 4053.7, 4072.4, 4083.3, 4091.3, 4100.7, 4115, 4123.6, 4134.5,
        4148.5, 4166.8, 4188,
    ),
    "nca": (
        2713.1, 3028.2, 3146.2, 3224.5, 3279.7, 3325.4, 3345.4, 3364.4, 3394.7, 3427.2, 3457.7,
        3485.8, 3511.4, 3532.7, 3550.2, 3565.8, 3580, 3593.6, 3607.1, 3620.9, 3634.8, 3650.2,
        3667, 3685.3, 3706.7, 3733.1, 3762.6, 3788.3, 3811.6, 3834.4, 3855.4, 3875.8, 3895.8,
        3915.9, 3937.7, 3961.4, 3987.7, 4015.6, 4043.3, 4069.3, 4090.8, 4111.4, 4121, 4132.2,
        4145.6, 4162.2, 4185.2,
    ),
    "lfp": (
        2160.6, 2725.2, 2853.6, 2933.2, 2991.2, 3075.6, 3136.6, 3183.4, 3210.9, 3218.6, 3231.8,
        3245, 3255.5, 3264.1, 3272.4, 3279.8, 3285.7, 3291.6, 3296.6, 3301.6, 3304.2, 3305.8,
        3306.7, 3308.2, 3309.6, 3311.6, 3314.1, 3316.8, 3319.9, 3322.8, 3326.2, 3330.3, 3335.7,
        3341, 3344, 3345.4, 3346.6, 3347.8, 3349.4, 3351.8, 3356, 3365.8, 3374.2, 3389.4,
        3418.2, 3472.2, 3590,
    ),
    "lco": (
        3017.4, 3248.1, 3365.8, 3448.9, 3513.4, 3605.4, 3644.1, 3659.7, 3677.3, 3695.9, 3709.2,
        3721.5, 3731, 3738.7, 3747.9, 3758.7, 3767.4, 3773, 3777.8, 3782.5, 3788, 3794.4,
        3801.4, 3809.2, 3817.9, 3827.6, 3838.4, 3851, 3866.8, 3887.1, 3907.4, 3925.3, 3942.7,
        3960.5, 3978.4, 3997.4, 4017.6, 4038.9, 4061.5, 4084.2, 4107.8, 4132.2, 4142.3, 4152.7,
        4163.7, 4175, 4201.1,
    ),
}

# These two have a value at every 5% of charge.
_HYSTERESIS_MV = {
    "nmc": (
        59, 59, 64, 31, 26, 36, 25, 16, 13, 13, 14, 16, 22, 12, 9, 9, 9, 8, 7, 8, 7,
    ),
    "nca": (
        8, 8, 13, 13, 17, 17, 16, 15, 14, 14, 15, 16, 13, 11, 10, 10, 10, 9, 10, 11, 11,
    ),
    "lfp": (
        20, 20, 20, 19, 22, 26, 28, 26, 18, 15, 16, 17, 18, 19, 19, 15, 13, 12, 11, 12, 12,
    ),
}
_RESISTANCE_RATIO = {
    "nca": (
        4.73, 4.73, 3.83, 2.15, 1.38, 1.15, 1.07, 1.04, 1.01, 1, 1, 1.04, 1.1, 1.12, 1.12, 1.13,
        1.13, 1.13, 1.14, 1.17, 1.28,
    ),
    "lfp": (
        1.09, 1.09, 1.09, 1.12, 1.06, 1.04, 1.02, 1, 1, 1.01, 1, 0.99, 0.98, 0.96, 0.95, 0.95,
        0.96, 0.97, 0.97, 0.97, 0.97,
    ),
}
# fmt: on
_ACTIVATION_K = {"nca": 2870.0, "lfp": 2210.0}

# No pulse test of an NMC, LCO or LTO cell is at hand, nor a charge curve of the last two. What
# those would give is borrowed from NCA, the other layered oxide.
_LENDER = "nca"

# Conventional limits, not measurements: the cut-off, and the highest voltage of a sound cell.
_LIMITS_V = {
    "nmc": (2.5, 4.25),
    "nca": (2.5, 4.25),
    "lfp": (2.0, 3.65),
    "lco": (2.75, 4.25),
    "lto": (1.5, 2.8),
}
# A titanate anode's potential is flat, so the cell's curve has the shape of its cathode's.
_LTO_HALF_AND_FULL_V = (2.3, 2.7)


@cache
def builtin_curves(chemistry: str) -> Curves:
    """The curves of "nmc", "nca", "lfp", "lco" or "lto". They are shared, and so read-only."""
    soc = np.array(_SOC_PERCENT) / 100
    ocv_v = np.array(_OCV_MV["nmc" if chemistry == "lto" else chemistry]) / 1000
    if chemistry == "lto":
        line = np.polyfit(np.interp([0.5, 1], soc, ocv_v), _LTO_HALF_AND_FULL_V, 1)
        ocv_v = np.polyval(line, ocv_v)
    coarse_soc = np.linspace(0, 1, 21)
    ratio = np.interp(soc, coarse_soc, _RESISTANCE_RATIO.get(chemistry, _RESISTANCE_RATIO[_LENDER]))
    hysteresis_mv = _HYSTERESIS_MV.get(chemistry, _HYSTERESIS_MV[_LENDER])
    hysteresis_v = np.interp(soc, coarse_soc, hysteresis_mv) / 1000
    for table in (soc, ocv_v, ratio, hysteresis_v):
        table.flags.writeable = False
    activation_k = _ACTIVATION_K.get(chemistry, _ACTIVATION_K[_LENDER])
    return Curves(soc, ocv_v, ratio, hysteresis_v, activation_k, *_LIMITS_V[chemistry])
