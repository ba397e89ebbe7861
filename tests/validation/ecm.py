"""The circuit model on logs that it was not fitted on, and what U_δ and R_δ are worth.

Errors are RMS over every sample, with the largest in brackets. The LG 18650HG2 was measured by
Kollmeyer, Vidal, Naguib and Skells. The A123 cell, by Gregory Plett, has no pulse test, so it is
fitted on drives at other temperatures. R_δ adds little to a tracked pack, because the filter would
learn the same resistance anyway.
"""

from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np

from packwatch.cli.lab_files import read_bench_log
from packwatch.health.figures.circuit_model import from_table
from packwatch.health.offline import Analysis
from packwatch.lab.circuit import calibrate_circuit, validate_circuit
from packwatch.methods import secm, secm_fit
from packwatch.methods.bench_log import charge_out
from packwatch.methods.imbalance import r_delta, u_delta
from packwatch.simulate.pack import simulate_pack
from packwatch.simulate.spec import Fault, PackSpec
from packwatch.telemetry.profile import Profile
from tests.support import lab_tests
from tests.support.needs import shared_data
from tests.validation.markdown import table

TEMPERATURES_C = (25, 10, 0, -10, -20)


@cache
def read(folder, test, temp_c):
    log = read_bench_log(shared_data(f"cells/{folder}/{test}_{temp_c}c.csv.gz".replace("_-", "_m")))
    # The A123 logs have no temperature, so they are given their chamber's.
    return replace(log, temp_c=log.temp_c * 0 + temp_c) if folder == "a123-lfp" else log


def fit(*logs):
    return calibrate_circuit(logs, Profile()).table


def error_mv(circuit, log):
    errors = validate_circuit(circuit, log)
    return f"{1000 * errors.rmse_v:.1f} ({1000 * errors.max_error_v:.0f})"


def panasonic():
    def row(label, temp_c, *logs):
        circuit = fit(*logs)
        drives = (read("panasonic-18650pf", name, temp_c) for name in ("us06", "la92"))
        return [f"{temp_c} °C", label, *(error_mv(circuit, log) for log in drives)]

    hppc = {temp_c: read("panasonic-18650pf", "hppc", temp_c) for temp_c in TEMPERATURES_C}
    for temp_c, log in hppc.items():
        yield row("the same temperature", temp_c, log)
    for temp_c in (25, 0):
        yield row("all five temperatures", temp_c, *hppc.values())
    yield row("25, 10 and -10 °C", 0, hppc[25], hppc[10], hppc[-10])
    yield row("25 °C alone", 0, hppc[25])
    counted_ah = charge_out(hppc[25].step_s, hppc[25].current_a, None)
    yield row("the same, without `ah_out`", 25, replace(hppc[25], out_ah=counted_ah))
    with patch.object(secm, "SURFACE_LEAD", 0.0):
        for temp_c in (25, 0):
            yield row("the same, with no surface lead", temp_c, hppc[temp_c])


def lg():
    hppc, drive = (read("lg-hg2", name, 10) for name in ("hppc", "us06"))
    yield ["Whole", error_mv(fit(hppc), drive)]
    for label, name, value in (
        ("No heating of the core", "methods.secm_fit.CORE_HEATING_K", 0.0),
        ("No hysteresis", "lab.circuit.SUSTAINED_CHARGE_SHARE", np.inf),
    ):
        with patch(f"packwatch.{name}", value):
            yield [label, error_mv(fit(hppc), drive)]
    with patch.multiple(
        secm_fit,
        TIME_CONSTANTS_S=np.append(secm_fit.TIME_CONSTANTS_S, 600),
        SMOOTHING_SOC=np.append(secm_fit.SMOOTHING_SOC, 0.2),
        ROWS=secm_fit.ROWS + 1,
    ):
        yield ["A fifth RC branch, of 600 s", error_mv(fit(hppc), drive)]


def a123():
    def row(label, test, temp_c, *fitted_c):
        logs, log = [read("a123-lfp", "dyn", at) for at in fitted_c], read("a123-lfp", test, temp_c)
        circuit = fit(*logs)
        with patch.object(secm_fit, "MIN_CHARGED_SOC", np.inf):
            plain = fit(*logs)
        fitted = f"{' and '.join(map(str, fitted_c))} °C"
        middles = (middle_error_mv(each, log) for each in (circuit, plain))
        return [f"{label}, {temp_c} °C", fitted, error_mv(circuit, log), *middles]

    yield row("Drive", "dyn", 45, 25)
    yield row("Drive", "dyn", 25, 45, 5)
    yield row("Drive", "dyn", 5, 25, -5)
    yield row("Drive", "dyn", -5, 5, -15)
    yield row("Slow charge", "ocvchg", 25, 25)
    yield row("Slow discharge", "ocvdis", 25, 25)


def middle_error_mv(circuit, log):
    """Without the first and last tenth of the charge moved, where the curve is a cliff."""
    error_v = secm_fit.predict(from_table(circuit), circuit.capacity_ah, log) - log.voltage_v
    middle = np.abs(log.out_ah / log.out_ah[-1] - 0.5) <= 0.4
    return f"{1000 * np.sqrt(np.mean(error_v[middle] ** 2)):.1f}"


def imbalanced_string():
    """Eq. 5 open loop, with the circuit of a typical cell, on 24 cells that differ."""
    rng, typical = np.random.default_rng(0), lab_tests.Cell()
    fitted = fit(typical.test(*lab_tests.hppc()))
    circuit = from_table(fitted)
    capacity_ah, soc_at_full = rng.normal(5, 0.1, 24), 1 - rng.exponential(0.03, 24)
    ohmic_ohm = typical.ohmic_ohm * np.where(np.arange(24) < 4, 1.6, 1)
    soc_at_full += 1 - soc_at_full.max()
    string = replace(typical, capacity_ah=capacity_ah, start_soc=soc_at_full, ohmic_ohm=ohmic_ohm)
    log = string.test(*lab_tests.drive())
    load = log.load(1.0, fitted.capacity_ah)
    lost_v = u_delta(circuit.soc, circuit.tables_at(25)[secm.OCV], capacity_ah, soc_at_full)
    u_v, r_v = np.interp(load.soc, circuit.soc, lost_v), r_delta(ohmic_ohm) * log.current_a
    error_v = secm.terminal_voltage(circuit, load) - log.voltage_v
    return [np.sqrt(np.mean((error_v - term_v) ** 2)) for term_v in (0, u_v, u_v + r_v)]


def tracked_pack():
    """The service's daily residual, averaged, with the terms from its own estimates."""
    faults = [Fault("high_resistance", cell, 0, 0.6) for cell in (1, 2, 3, 4)]
    spec = PackSpec(soc_scatter=0.04, capacity_scatter=0.02, bleed_a=0, faults=tuple(faults))
    days = [day.block() for day in simulate_pack(spec, 12) if len(day.readings)]

    def residual_v(u_term, r_term):
        analysis, residuals_v = Analysis(spec.profile()), []
        with patch.multiple(
            "packwatch.health.figures.circuit_filter", u_delta=u_term, r_delta=r_term
        ):
            for block in days:
                analysis.add(block)
                residuals_v.append(analysis.packs[spec.pack_id].memory.digest.circuit_residual_v)
        return np.mean(residuals_v[4:])

    no_u, no_r = (lambda soc, *_: 0 * soc), (lambda _: 0.0)
    return [residual_v(*terms) for terms in ((no_u, no_r), (u_delta, no_r), (u_delta, r_delta))]


if __name__ == "__main__":
    table("Driven at | Fitted on HPPC at | US06, mV | LA92, mV", panasonic())
    table("Model | US06, mV", lg())
    table(
        "Log | Fitted on drives at | Whole log, mV | Middle 80% | The same, no hysteresis", a123()
    )
    table(
        "Imbalanced pack | Neither term | U_δ | U_δ and R_δ",
        (
            [label, *(f"{1000 * error_v:.1f} mV" for error_v in errors_v())]
            for label, errors_v in (("Open loop", imbalanced_string), ("Tracked", tracked_pack))
        ),
    )
