"""Faults of the measurement rather than of the cell."""

import numpy as np

from packwatch.health.alert import Finding
from packwatch.health.diagnosis import wording
from packwatch.health.diagnosis.firing import firing_cells, numbers_of
from packwatch.health.memory.channels import Channels, Suspicion
from packwatch.health.memory.rows import Flags


def sensor_findings(channels: Channels, firing: frozenset[str]) -> list[Finding]:
    if not channels.suspect.any():
        return []
    held = firing_cells(firing, "sensor_fault", len(channels.since_s))
    pairs = (channels.opposite.confirmed | held) & (channels.opposite.count > 0)
    findings = [
        wording.opposite_neighbours(cell, channels.shift_v[cell])
        for cell in np.flatnonzero(pairs).tolist()
    ]
    # A dead module board takes many channels at once, and is one fault.
    if stuck := numbers_of(_faulty(channels.stuck, f"sensor_fault/{wording.STUCK}" in firing)):
        findings.append(wording.stuck(stuck))
    if lost := numbers_of(_faulty(channels.dropout, f"sensor_fault/{wording.DROPOUT}" in firing)):
        findings.append(wording.dropout(lost))
    return findings


def _faulty(suspicion: Suspicion, firing: bool) -> Flags:
    if suspicion.confirmed.any() or not firing:
        return suspicion.confirmed
    likeliest: Flags = (suspicion.count > 0) & (suspicion.count == suspicion.count.max())
    return likeliest
