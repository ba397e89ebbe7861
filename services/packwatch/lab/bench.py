"""GRA, the copula and EUE for cells measured on a bench."""

from itertools import combinations

import numpy as np
from pydantic import BaseModel, Field

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.estimates import CellEstimates, PerCell
from packwatch.health.figures.advice import advise
from packwatch.health.figures.consistency import C_RATES, fit_cells, fit_consistency, pack_eue
from packwatch.health.figures.series import one_c_a
from packwatch.health.report import Advice, CellReport, Consistency, Estimate, Eue, GraSummary
from packwatch.methods.comparison import draw_models, likeness
from packwatch.methods.curves import Floats
from packwatch.methods.eue import Cells
from packwatch.methods.gra import Grades, paper_grades, physical_grades
from packwatch.telemetry.errors import BadInput

MOST_CELLS = 10_000
# The voltage indicator is modelled where the emptiest cell has this much charge left. Lower, on
# the knee of the curve, it would set a cell of any pack far from the rest.
LOW_SOC = 0.1
_SEED = 0


class Measures(BaseModel):
    marginal_distances: list[float] = Field(description="To the measured cells, by variable.")
    correlations: list[float] = Field(description="Pearson's, by pair.")
    kendall_taus: list[float] = Field(description="By pair.")


class Comparison(BaseModel):
    variables: list[str]
    pairs: list[tuple[str, str]]
    models: dict[str, Measures] = Field(description="measured, copula, independent and normal.")


class PaperGra(GraSummary):
    scores: list[float]


class BenchReport(BaseModel):
    cell_count: int
    cells: list[CellReport]
    gra: GraSummary
    gra_paper: PaperGra = Field(description="Scaled by the batch's own spread, as in the paper.")
    consistency: Consistency | None
    eue: list[Eue]
    advice: Advice | None
    comparison: Comparison | None
    unknown: dict[str, str]
    notes: list[str]


def as_string(cells: Cells) -> Cells:
    """The cells as they are put in series: full wherever the table gives no state of charge."""
    return cells._replace(soc_at_full=np.nan_to_num(cells.soc_at_full, nan=1.0))


def assess_bench(table: Cells, model: CellModel) -> BenchReport:
    """`table.soc_at_full` is NaN where not measured. Raises `BadInput` for impossible values."""
    _check(table, model)
    cells = as_string(table)
    capacity, resistance, soc = (PerCell(values, values, values) for values in cells)
    estimates = CellEstimates(capacity, resistance, soc)
    fit = fit_consistency(estimates, model, _SEED)
    has_soc = bool(np.isfinite(table.soc_at_full).any())
    # Without a measured state of charge, a modelled voltage would only repeat the capacity.
    voltage_v = _low_charge_voltage_v(cells, model) if has_soc else None
    indicators = (cells.capacity_ah, cells.resistance_ohm, voltage_v)
    grades, paper = physical_grades(*indicators), paper_grades(*indicators)
    if grades is None or paper is None:
        raise BadInput("it takes at least two cells to compare")
    unknown = dict(fit.unknown)
    if fit.consistency is None:
        unknown["comparison"] = unknown["consistency"]
    if np.isnan(table.soc_at_full).any():
        unknown["cells.soc_at_full"] = "not in the table"
    if model.rated_capacity_ah is None:
        unknown["advice.lost.ageing_kwh"] = "needs rated_capacity_ah in a profile"
    return BenchReport(
        cell_count=len(cells.capacity_ah),
        cells=_cell_reports(table, grades),
        gra=GraSummary(weights=grades.weights, range=grades.range, epsilon_z=grades.epsilon_z),
        gra_paper=PaperGra(
            weights=paper.weights,
            range=paper.range,
            epsilon_z=paper.epsilon_z,
            scores=paper.scores.tolist(),
        ),
        consistency=fit.consistency,
        eue=[
            row.model_copy(update={"expected": fit.expected.get(row.c_rate)})
            for row in pack_eue(estimates, model)
        ],
        advice=advise(estimates, model),
        comparison=_compare(cells),
        unknown=unknown,
        notes=_assumptions(table, model),
    )


def model_samples(cells: Cells) -> tuple[list[str], Floats, dict[str, Floats]] | None:
    """The variables, their measured values and each model's samples; None without a copula."""
    fitted = fit_cells(cells)
    if isinstance(fitted, str) or fitted.population.copula is None:
        return None
    measured = fitted.observed[:, list(fitted.population.marginals)]
    return fitted.variables, measured, draw_models(fitted.observed, fitted.population, _SEED)


def _compare(cells: Cells) -> Comparison | None:
    if (drawn := model_samples(cells)) is None:
        return None
    variables, measured, samples = drawn
    models = {
        name: Measures.model_validate(vars(likeness(measured, sample)))
        for name, sample in ({"measured": measured[np.newaxis]} | samples).items()
    }
    return Comparison(variables=variables, pairs=list(combinations(variables, 2)), models=models)


def _check(table: Cells, model: CellModel) -> None:
    capacity_ah, resistance_ohm, soc = table
    if not 2 <= len(capacity_ah) <= MOST_CELLS:
        raise BadInput(f"it takes 2 to {MOST_CELLS:,} cells, and there are {len(capacity_ah):,}")
    rules = {
        "capacity_ah must be above 0 and below 100,000": (capacity_ah > 0) & (capacity_ah < 1e5),
        "resistance_ohm must be from 0 to 1,000": (resistance_ohm >= 0) & (resistance_ohm <= 1e3),
        "soc_at_full must be from 0 to 1, not a percentage": ~((soc < 0) | (soc > 1)),
    }
    for rule, holds in rules.items():
        if not holds.all():
            raise BadInput(f"cell {holds.argmin() + 1}: {rule}")
    typical_ohm = float(np.median(resistance_ohm))
    headroom_v = model.curves.ocv_v[-1] - model.curves.voltage_min_v
    if typical_ohm * C_RATES[0] * one_c_a(table, model) >= headroom_v:
        raise BadInput(
            f"a cell of {typical_ohm:g} Ω would be under the cut-off voltage at {C_RATES[0]}C; "
            "resistance_ohm must be in ohms, and capacity_ah in ampere-hours"
        )


def _low_charge_voltage_v(cells: Cells, model: CellModel) -> Floats:
    charge_ah = max(((cells.soc_at_full - LOW_SOC) * cells.capacity_ah).min(), 0.0)
    return model.curves.ocv(cells.soc_at_full - charge_ah / cells.capacity_ah)


def _cell_reports(table: Cells, grades: Grades) -> list[CellReport]:
    def exact(value: float) -> Estimate | None:
        return None if np.isnan(value) else Estimate(value=value, low=value, high=value)

    return [
        CellReport(
            cell=number,
            capacity_ah=exact(capacity_ah),
            resistance_ohm=exact(resistance_ohm),
            soc_at_full=exact(soc),
            gra_score=score,
        )
        for number, (capacity_ah, resistance_ohm, soc, score) in enumerate(
            zip(*table, grades.scores, strict=True), start=1
        )
    ]


def _assumptions(table: Cells, model: CellModel) -> list[str]:
    notes = ["The cells are taken to be in series, and their measurements to be exact."]
    if not model.has_own_curve:
        notes.append(f"EUE uses the built-in {model.chemistry.upper()} voltage curve.")
        if model.profile.chemistry is None:
            notes[-1] += ' That chemistry is a guess: set it in a profile, as chemistry = "lfp".'
    if model.profile.voltage_min_v is None and model.profile.cutoff_surface is None:
        notes.append(f"The cut-off is taken as {model.curves.voltage_min_v:g} V.")
    if model.rated_capacity_ah is None:
        notes.append(f"With no rated capacity, 1C is the mean: {one_c_a(table, model):.3g} A.")
    if absent := np.count_nonzero(np.isnan(table.soc_at_full)):
        notes.append(f"The {absent} cells with no soc_at_full are taken to be full.")
    return notes
