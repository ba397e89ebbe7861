"""Capacity fade with known truth."""

import numpy as np
from scipy.special import ndtri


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
