"""A history moved on by one window, without the rest of the engine."""

from packwatch.health.history import fit_if_due, remember


def with_window(history, window, profile, limits):
    return fit_if_due(remember(history, window, profile, limits), history, window, profile, None)
