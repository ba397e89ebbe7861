"""A simulated pack's truth, in the terms of the papers."""

from packwatch.health.cells.cell_model import cell_model
from packwatch.methods.eue import Cells


def true_cells(truth):
    return Cells(truth.capacity_ah, truth.resistance_ohm, truth.soc_at_full)


def true_curves(spec):
    """The simulated cells' own voltage curve, with the chemistry's g(SOC)."""
    return cell_model(spec.profile()).curves
