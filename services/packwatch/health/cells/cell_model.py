"""What is assumed of a pack's cells: the profile, with built-in curves wherever it is silent."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from packwatch.methods.builtin_curves import builtin_curves
from packwatch.methods.curves import Curves
from packwatch.telemetry.profile import Chemistry, Profile
from packwatch.telemetry.readings import Floats

# LFP spends most of its charge in this band; a layered oxide only its last few percent.
LFP_PLATEAU_V = (3.10, 3.42)
# No BMS charges LFP beyond this.
LFP_HIGHEST_V = 3.70
# Keeps a rounded table strictly rising, so that it can be inverted.
LEAST_SLOPE_V = 1e-4
MOST_CACHED_MODELS = 256
# The states of charge at which a learnt curve is kept and shared.
SHARED_SOC = np.r_[0:0.951:0.025, 0.97, 0.98, 0.99, 1.0]
# A pack's capacity lies between these shares of its rating, or else the rating is wrong.
POSSIBLE_SOH = (0.4, 1.25)


@dataclass(frozen=True, slots=True, eq=False)
class CellModel:
    profile: Profile
    chemistry: Chemistry
    curves: Curves
    rated_capacity_ah: float | None

    @property
    def has_own_curve(self) -> bool:
        """Whether the OCV curve is this very cell type's, and not a built-in one."""
        return self.profile.ocv is not None

    def learnt(self, curve_v: Floats | None, capacity_ah: float | None) -> "CellModel":
        """With the pack's own curve in place of a built-in one, and without a wrong rating."""
        rated_ah = self.rated_capacity_ah
        if capacity_ah and rated_ah and not fits_rating(capacity_ah, rated_ah):
            rated_ah = None
        if self.has_own_curve or curve_v is None:
            return _learnt(self, b"", rated_ah)
        return _learnt(self, curve_v.astype(np.float64).tobytes(), rated_ah)


def fits_rating(capacity_ah: float, rated_ah: float) -> bool:
    return POSSIBLE_SOH[0] <= capacity_ah / rated_ah <= POSSIBLE_SOH[1]


@lru_cache(maxsize=MOST_CACHED_MODELS)
def _learnt(model: CellModel, curve_v: bytes, rated_ah: float | None) -> CellModel:
    curves = model.curves
    if curve_v:
        curves = replace(curves, ocv_v=np.interp(curves.soc, SHARED_SOC, np.frombuffer(curve_v)))
    return replace(model, curves=curves, rated_capacity_ah=rated_ah)


# Profiles hold lists and cannot be hashed. Each model keeps its profile alive, and so its id.
_models: dict[tuple[int, Chemistry | None], CellModel] = {}


def cell_model(profile: Profile, chemistry: Chemistry | None = None) -> CellModel:
    """The model for a profile. `chemistry` counts only if the profile shows none."""
    key = (id(profile), chemistry)
    if (model := _models.get(key)) is None:
        if len(_models) >= MOST_CACHED_MODELS:
            _models.clear()
        chosen = profile.chemistry or _chemistry_of_table(profile) or chemistry or "nmc"
        model = CellModel(profile, chosen, _curves(profile, chosen), profile.rated_capacity_ah)
        _models[key] = model
    return model


def infer_chemistry(cell_v: Floats) -> Chemistry:
    """LFP, or NMC for any layered oxide, from a typical cell's voltage at several times."""
    on_plateau = (cell_v > LFP_PLATEAU_V[0]) & (cell_v < LFP_PLATEAU_V[1])
    return "lfp" if cell_v.max() < LFP_HIGHEST_V and 3 * on_plateau.sum() >= len(cell_v) else "nmc"


def _chemistry_of_table(profile: Profile) -> Chemistry | None:
    if profile.ocv is None:
        return None
    soc = np.linspace(0.1, 0.9, 9)
    return infer_chemistry(np.interp(soc, profile.ocv.soc, profile.ocv.voltage_v))


def _curves(profile: Profile, chemistry: Chemistry) -> Curves:
    curves = builtin_curves(chemistry)
    if profile.ocv is not None:
        soc = np.union1d(curves.soc, profile.ocv.soc)
        # Two tables' grids can differ by a rounding error, which would make a slope of nothing.
        soc = soc[np.append(np.diff(soc) > 1e-6, True)]
        curves = replace(
            curves,
            soc=soc,
            ocv_v=np.interp(soc, profile.ocv.soc, profile.ocv.voltage_v) + LEAST_SLOPE_V * soc,
            resistance_ratio=np.interp(soc, curves.soc, curves.resistance_ratio),
            hysteresis_v=np.interp(soc, curves.soc, curves.hysteresis_v),
        )
    if (table := profile.resistance) is not None:
        curves = replace(curves, resistance_ratio=np.interp(curves.soc, table.soc, table.ratio))
    return replace(
        curves,
        voltage_min_v=profile.voltage_min_v or curves.voltage_min_v,
        voltage_max_v=profile.voltage_max_v or curves.voltage_max_v,
    )
