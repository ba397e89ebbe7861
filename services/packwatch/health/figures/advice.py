"""Where a pack's energy went, and what balancing or new cells would win back."""

import numpy as np

from packwatch.health.cells.cell_model import CellModel
from packwatch.health.cells.estimates import CellEstimates, PerCell
from packwatch.health.figures.energy import (
    SlowDischarge,
    slow_discharge,
    uniform,
    with_median_cells,
)
from packwatch.health.figures.series import balance, describe_gaps, measured_cells, name_cells
from packwatch.health.report import Advice, BalanceStep, LostEnergy, Replacement

# Shares of the energy that the cells could give if they were alike. A smaller gain than the
# first is not listed, and a smaller one than the second is not recommended.
NOTABLE_GAIN, WORTHWHILE_GAIN = 0.005, 0.03
# Each further cell costs a simulated discharge, and a longer list is a matter for a new module.
MOST_REPLACED = 5


def advise(estimates: CellEstimates, model: CellModel) -> Advice | None:
    """None while capacity or state of charge is unknown for over a quarter of the cells."""
    measured = measured_cells(estimates)
    slow = slow_discharge(measured, model)
    if slow is None:
        return None
    alike = uniform(slow.cells)
    usable_kwh, balanced_kwh, alike_kwh = map(slow.kwh, (slow.cells, balance(slow.cells), alike))
    ageing_kwh = None
    if model.rated_capacity_ah:
        new = alike._replace(capacity_ah=np.full_like(alike.capacity_ah, model.rated_capacity_ah))
        ageing_kwh = max(slow.kwh(new) - alike_kwh, 0.0)
    gain_kwh = max(balanced_kwh - usable_kwh, 0.0)
    step = _first_step(slow) if gain_kwh > NOTABLE_GAIN * alike_kwh else None
    replacements = _replacements(slow, NOTABLE_GAIN * alike_kwh)
    sentences = [
        f"The pack delivers {_kwh(usable_kwh)}.",
        *_recommend(estimates, gain_kwh, step, replacements, WORTHWHILE_GAIN * alike_kwh),
        describe_gaps(measured),
    ]
    return Advice(
        summary=" ".join(filter(None, sentences)),
        usable_kwh=usable_kwh,
        lost=LostEnergy(
            ageing_kwh=ageing_kwh,
            imbalance_kwh=gain_kwh,
            weak_cells_kwh=max(alike_kwh - balanced_kwh, 0.0),
        ),
        balancing_gain_kwh=gain_kwh,
        balance_first=step,
        replacements=replacements,
    )


def _first_step(slow: SlowDischarge) -> BalanceStep:
    """Bring one cell to the pack's median, from whichever side of it costs more energy."""
    cells, soc = slow.cells, slow.cells.soc_at_full
    median = float(np.median(soc))
    lows_raised = cells._replace(soc_at_full=np.maximum(soc, median))
    # With the high cells bled down, the next charge lifts the whole pack by as much.
    highs_bled = cells._replace(soc_at_full=np.minimum(soc, median) + soc.max() - median)
    charge = slow.kwh(lows_raised) >= slow.kwh(highs_bled)
    if charge:
        index = int(np.argmin(np.where(soc < median, slow.deliverable_ah(cells), np.inf)))
    else:
        index = int(np.argmax(soc))
    return BalanceStep(
        cell=index + 1,
        direction="charge" if charge else "discharge",
        charge_ah=abs(soc[index] - median) * cells.capacity_ah[index],
    )


def _replacements(slow: SlowDischarge, least_kwh: float) -> list[Replacement]:
    """The weakest cell, the weakest two, and so on, wherever that wins notably more."""
    balanced = balance(slow.cells)
    before_kwh = slow.kwh(balanced)
    weakest = np.argsort(slow.deliverable_ah(balanced), kind="stable")[:MOST_REPLACED].tolist()
    options: list[Replacement] = []
    for count in range(1, len(weakest) + 1):
        gain_kwh = slow.kwh(with_median_cells(balanced, weakest[:count])) - before_kwh
        if gain_kwh > least_kwh + (options[-1].gain_kwh if options else 0.0):
            cells = [index + 1 for index in weakest[:count]]
            options.append(Replacement(cells=cells, gain_kwh=gain_kwh))
    return options


def _recommend(
    estimates: CellEstimates,
    gain_kwh: float,
    step: BalanceStep | None,
    replacements: list[Replacement],
    worth_kwh: float,
) -> list[str]:
    """The work worth doing. It names no cell that its interval cannot tell from the median."""
    sentences = []
    if step and gain_kwh > worth_kwh:
        sentences.append(
            f"Balancing would win back {_kwh(gain_kwh)}: first {step.direction} cell {step.cell} "
            f"by {step.charge_ah:.3g} Ah."
            if _stands_out(estimates.soc_at_full, step.cell)
            else f"Balancing may win back {_kwh(gain_kwh)}, but the estimates are still loose."
        )
    telling = (estimates.capacity_ah, estimates.resistance_ohm)
    sure = [
        option
        for option in replacements
        if all(any(_stands_out(each, cell) for each in telling) for cell in option.cells)
    ]
    # Each further cell has to pay for itself.
    best = max(sure, key=lambda r: r.gain_kwh - worth_kwh * len(r.cells), default=None)
    if best and best.gain_kwh > worth_kwh * len(best.cells):
        more = " more" if sentences else ""
        sentences.append(
            f"Replacing {name_cells(best.cells)} would win {_kwh(best.gain_kwh)}{more}."
        )
    return sentences or [
        "In energy alone, neither balancing nor a new cell is shown to win back as much as "
        f"{WORTHWHILE_GAIN:.0%}."
    ]


def _stands_out(estimate: PerCell, cell: int) -> bool:
    if np.isnan(estimate.value[cell - 1]):
        return False
    median = np.nanmedian(estimate.value)
    return bool(median < estimate.low[cell - 1] or median > estimate.high[cell - 1])


def _kwh(energy_kwh: float) -> str:
    return f"{energy_kwh:.1f} kWh" if energy_kwh >= 1 else f"{1000 * energy_kwh:.3g} Wh"
