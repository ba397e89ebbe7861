"""Capacity fade with known truth."""

import numpy as np
from scipy.special import ndtri

from packwatch.health.cells.estimates import CellEstimates, PerCell
from packwatch.health.figures.ageing import Ageing
from packwatch.health.figures.capacity_log import log_capacity


def first_passages(drift, diffusion, margin, paths, seed=0):
    """When Wiener paths first lose `margin`, stepped one unit of time at a time.

    A path that is under the margin at both ends of a step may have crossed it in between, with
    the Brownian bridge's chance.
    """
    rng = np.random.default_rng(seed)
    loss, life, alive, time = np.zeros(paths), np.zeros(paths), np.arange(paths), 0
    while len(alive):
        before, time = loss[alive], time + 1
        loss[alive] += drift + diffusion * rng.standard_normal(len(alive))
        room = (margin - before) * np.maximum(margin - loss[alive], 0)
        crossed = rng.random(len(alive)) < np.exp(-2 * room / diffusion**2)
        life[alive[crossed]], alive = time, alive[~crossed]
    return life


def clayton_uniforms(theta, rows, cells, rng):
    """Marshall and Olkin's construction."""
    frailty = rng.gamma(1 / theta, size=(rows, 1))
    return (1 + rng.exponential(size=(rows, cells)) / frailty) ** (-1 / theta)


def first_of_clayton(theta, cells, rows, rng):
    """The least of each row of `clayton_uniforms`, from the law of the largest exponential."""
    largest = -np.log(-np.expm1(np.log(rng.random(rows)) / cells))
    return (1 + largest / rng.gamma(1 / theta, size=rows)) ** (-1 / theta)


def clayton_fade(theta, points, cells, seed):
    """Times, and losses (points, cells) whose large steps come together."""
    uniforms = clayton_uniforms(theta, points - 1, cells, np.random.default_rng(seed))
    steps = 2e-4 - 3e-4 * ndtri(uniforms)
    return np.arange(points, dtype=float), np.vstack([np.zeros(cells), steps.cumsum(axis=0)])


def aged(true_ah, shared_ah=0.3, own_ah=0.05, seed=0, every=1):
    """The log of daily estimates, whose shared error lingers for ten days."""
    rng, ageing = np.random.default_rng(seed), Ageing()
    errors_ah = np.repeat(rng.normal(0, shared_ah, len(true_ah)), 10)
    for day, cells_ah in list(enumerate(true_ah))[::every]:
        value = cells_ah + errors_ah[day] + rng.normal(0, own_ah, len(cells_ah))
        mean_ah, reach_ah = np.nanmean(value), 2 * shared_ah
        unknown, bounds = PerCell.unknown(len(value)), (mean_ah - reach_ah, mean_ah + reach_ah)
        found = CellEstimates(PerCell(value, value, value), unknown, unknown, (mean_ah, *bounds))
        ageing.newest_s = day * 86400.0
        ageing.capacity = log_capacity(ageing.capacity, ageing.newest_s, found)
    return ageing
