"""State of health: each method's figure, the headline that weighs them, and the low_soh alert."""

import math
from dataclasses import dataclass

from packwatch.health.alert import Evidence, Finding
from packwatch.health.cells.estimates import Measurement
from packwatch.health.cells.reported import SIGMAS_90
from packwatch.health.figures.ageing import Ageing, working_capacity_ah
from packwatch.health.figures.circuit_filter import circuit_fit
from packwatch.health.figures.erl_soh import (
    around,
    from_own_capacity,
    from_regression,
    from_typical_pack,
)
from packwatch.health.figures.fleet_calibration import FleetCalibration
from packwatch.health.figures.peers import FEWEST_ANCHOR_PACKS, NO_PEERS, Peers
from packwatch.health.figures.reference_discharge import VALID_FOR_S, Reading
from packwatch.health.report import CircuitFit, Estimate
from packwatch.telemetry.calibration import SohTable

# low_soh fires when the whole interval is under the threshold, and clears this far above it.
CLEAR_MARGIN = 0.02
LOW_SOH_KEY = "low_soh/"
_NO_SCALE = "Needs a measured capacity, or rated_capacity_ah in the profile."
_NO_RATING = "SOH is capacity over rated capacity: set rated_capacity_ah in the profile."
_NO_ANCHOR = (
    f"ERL needs one measured capacity of this pack, or of {FEWEST_ANCHOR_PACKS} others of its "
    "profile, or a profile from `packwatch calibrate soh`."
)
_NO_DRIVING = (
    "Needs about two hours of recent driving, with current and temperature, between 20% and 95% "
    "charge."
)
_NO_IMBALANCE = (
    ("u_delta_v", "Needs the cells' capacities, and their SOC at full."),
    ("r_delta_ohm", "Needs the cells' resistances."),
)


@dataclass(frozen=True, slots=True)
class Soh:
    headline: Estimate | None
    methods: dict[str, Estimate | None]
    measured: float | None  # from capacity alone: the label for fleet calibration
    erl_ohm: Estimate | None
    circuit: CircuitFit | None
    findings: list[Finding]
    unknown: dict[str, str]


def judge_soh(
    ageing: Ageing,
    measurement: Measurement,
    calibration: FleetCalibration | None,
    firing: frozenset[str],
    low_soh: float,
    peers: Peers = NO_PEERS,
) -> Soh:
    """Everything that the report says about ageing. `firing` holds the keys of firing alerts."""
    has_scale = working_capacity_ah(measurement) is not None
    erl_ohm = ageing.field_erl.estimate(ageing.newest_s) if has_scale else None
    own = erl_ohm and from_own_capacity(ageing, measurement, calibration)
    if own and erl_ohm and calibration:
        # A vaguely measured capacity must not shut out what the fleet's regression knows.
        by_fleet = from_regression(erl_ohm, calibration)
        own = own if isinstance(by_fleet, str) else weigh([own, by_fleet])
    answers = {"capacity": _from_capacity(measurement)}
    answers["erl"] = own or _from_others(ageing, measurement, erl_ohm, calibration, peers)
    if (lab := measurement.model.profile.soh) is not None and lab.window:
        answers["window"] = _from_lab(ageing, ageing.reference.window, lab, lab.window.rmse)
    methods = {name: a if isinstance(a, Estimate) else None for name, a in answers.items()}
    unknown = {f"soh_methods.{name}": a for name, a in answers.items() if isinstance(a, str)}
    # An anchored ERL is the measured capacity brought up to date, and no second witness.
    headline = weigh([e for name, e in methods.items() if e and not (own and name == "capacity")])
    if headline is None:
        unknown["soh"] = unknown["soh_methods.capacity"]
    if erl_ohm is None:
        unknown["erl_ohm"] = _NO_DRIVING if has_scale else _NO_SCALE
    circuit = (
        circuit_fit(ageing.circuit, measurement.model, ageing.newest_s) if has_scale else _NO_SCALE
    )
    if isinstance(circuit, str):
        unknown["circuit"] = circuit
    else:
        unknown |= {f"circuit.{k}": why for k, why in _NO_IMBALANCE if getattr(circuit, k) is None}
    measured = methods["capacity"]
    return Soh(
        headline=headline,
        methods=methods,
        measured=measured.value if measured else None,
        erl_ohm=erl_ohm,
        circuit=None if isinstance(circuit, str) else circuit,
        findings=_low_soh(headline, low_soh, LOW_SOH_KEY in firing),
        unknown=unknown,
    )


def weigh(estimates: list[Estimate]) -> Estimate | None:
    """The inverse-variance mean, its interval widened when the methods disagree beyond theirs."""
    if len(estimates) < 2:
        return estimates[0] if estimates else None
    pairs = [(e.value, (2 * SIGMAS_90 / max(e.high - e.low, 1e-6)) ** 2) for e in estimates]
    total = sum(weight for _, weight in pairs)
    mean = sum(value * weight for value, weight in pairs) / total
    discord = sum(weight * (value - mean) ** 2 for value, weight in pairs) / (len(pairs) - 1)
    return around(mean, math.sqrt(max(discord, 1) / total))


def _from_capacity(measurement: Measurement) -> Estimate | str:
    rated_ah, mean_ah = measurement.model.rated_capacity_ah, measurement.estimates.mean_capacity_ah
    if rated_ah is None:
        return _NO_RATING
    if mean_ah is None:
        return measurement.estimates.unknown.get(
            "cells.capacity_ah", "Capacity has not been measured yet."
        )
    value, low, high = (ah / rated_ah for ah in mean_ah)
    return Estimate(value=value, low=low, high=high)


def _from_others(
    ageing: Ageing,
    measurement: Measurement,
    erl_ohm: Estimate | None,
    calibration: FleetCalibration | None,
    peers: Peers,
) -> Estimate | str:
    """ERL's SOH for a pack with no capacity of its own, by the first calibration that has one."""
    answers: list[Estimate | str] = []
    if erl_ohm and calibration:
        answers.append(from_regression(erl_ohm, calibration))
    if (lab := measurement.model.profile.soh) is not None and lab.erl:
        answers.append(_from_lab(ageing, ageing.reference.erl, lab, lab.erl.rmse))
    if erl_ohm and peers.anchor:
        answers.append(from_typical_pack(erl_ohm, peers.anchor))
    if measurement.model.rated_capacity_ah is None:
        answers.append(_NO_RATING)
    answers.append(_NO_ANCHOR if erl_ohm else f"The field ERL is not known yet. {_NO_DRIVING}")
    return next((answer for answer in answers if isinstance(answer, Estimate)), answers[0])


def _from_lab(
    ageing: Ageing, reading: Reading | None, lab: SohTable, rmse: float
) -> Estimate | str:
    if reading is not None and ageing.newest_s - reading.time_s <= VALID_FOR_S:
        return around(reading.soh, rmse)
    warmth = "" if lab.temp_c is None else f" near {lab.temp_c:.0f} °C"
    return (
        f"Needs a discharge like the lab's, within its range of ageing and the last "
        f"{VALID_FOR_S / 86400:.0f} days: {lab.rate_c:.2g}C{warmth}, from rest after a full charge."
    )


def _low_soh(soh: Estimate | None, threshold: float, firing: bool) -> list[Finding]:
    if soh is None:
        holds = firing  # evidence that has gone missing is not a recovery
    else:
        holds = soh.value < threshold + CLEAR_MARGIN if firing else soh.high < threshold
    if not holds:
        return []
    evidence: Evidence = {"threshold": threshold}
    if soh:
        evidence.update(soh=soh.value, soh_low=soh.low, soh_high=soh.high)
    return [
        Finding(
            type="low_soh",
            severity="warning",
            cells=(),
            summary=f"The pack has aged to {soh.value:.0%} of its rated capacity."
            if soh
            else f"The pack had aged to under {threshold:.0%} of its rated capacity.",
            action="Plan to replace the pack, or move the vehicle to shorter routes. "
            "Balancing will not bring this capacity back.",
            evidence=evidence,
        )
    ]
