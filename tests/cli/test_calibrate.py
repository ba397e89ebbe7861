import json
import tomllib

import numpy as np
import pandas as pd
import pytest

from packwatch.telemetry.profile import Profile, load_profile
from tests.support.lab_tests import Cell, drive, hppc, program, worn
from tests.support.needs import shared_data


def frame(log):
    columns = {"current_a": log.current_a, "voltage_v": log.voltage_v, "temp_c": log.temp_c}
    return pd.DataFrame({"time_s": log.step_s.cumsum(), **columns})


@pytest.fixture
def write(tmp_path):
    def write(name, table):
        table.to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("temperature", "cycle", "most_v"), [("25c", "la92", 0.013), ("0c", "us06", 0.045)]
)
def test_a_measured_cells_pulses_predict_its_drive_cycle(run, temperature, cycle, most_v):
    pulses, driven = (
        shared_data(f"cells/panasonic-18650pf/{test}_{temperature}.csv.gz")
        for test in ("hppc", cycle)
    )
    result = json.loads(run("calibrate", "ecm", pulses, "--validate", driven, "--json").out)
    assert 0.005 < result["validation"]["rmse_v"] <= most_v < result["validation"]["max_error_v"]
    assert result["capacity_ah"] == pytest.approx(2.9, rel=0.08)


def test_the_circuit_transfers_to_a_cell_of_another_make(run):
    pulses, driven = (shared_data(f"cells/lg-hg2/{test}_10c.csv.gz") for test in ("hppc", "us06"))
    result = json.loads(run("calibrate", "ecm", pulses, "--validate", driven, "--json").out)
    assert result["validation"]["rmse_v"] <= 0.035
    assert result["profile"]["circuit"]["core_heating_k"] == 1


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_ecm_tells_the_chemistry_and_prints_a_profile(run, write, chemistry):
    cell = Cell(chemistry)
    pulses, driven = (write(f"{f.__name__}.csv", frame(cell.test(*f()))) for f in (hppc, drive))
    result = run("calibrate", "ecm", pulses, "--validate", driven)
    profile = Profile.model_validate(tomllib.loads(result.out))
    assert (profile.chemistry == "lfp") == (chemistry == "lfp")
    assert np.interp(0.5, profile.resistance.soc, profile.resistance.ratio) == 1
    assert profile.ocv.voltage_v[-1] == pytest.approx(cell.test(*drive()).voltage_v[0], abs=0.01)
    assert "drive.csv: " in result.err


def test_ecm_adds_to_a_profile_and_survives_a_damaged_log(run, write, tmp_path):
    table = frame(Cell().test(*hppc()))
    table.loc[[40, 900], "voltage_v"] = [np.nan, 65.535]
    base, written = tmp_path / "bus.toml", tmp_path / "new.toml"
    base.write_text('chemistry = "nmc"\nrated_capacity_ah = 120\n[input]\ncurrent = "Amps"')
    pulses = write("hppc.csv", table.drop(columns="temp_c"))
    result = run("calibrate", "ecm", pulses, "--profile", base, "-o", written)
    profile = load_profile(written)
    assert (result.out, profile.rated_capacity_ah, profile.input.current) == ("", 120, "Amps")
    assert profile.circuit.capacity_ah == pytest.approx(5, rel=0.03)
    assert "2 rows without a usable reading" in result.err
    assert "25 °C is assumed" in result.err


def test_ecm_bridges_unlogged_discharges_by_the_counter_or_else_says_that_it_guessed(run, write):
    log = Cell().test(*hppc())
    pulses_only = frame(log).assign(ah_out=log.out_ah)[log.current_a != 5]
    options = ("--validate", write("drive.csv", frame(Cell().test(*drive()))), "--json")
    counted, guessed = (
        json.loads(run("calibrate", "ecm", write("hppc.csv", table), *options).out)
        for table in (pulses_only, pulses_only.drop(columns="ah_out"))
    )
    assert counted["validation"]["rmse_v"] < 0.01
    assert guessed["capacity_ah"] == pytest.approx(5, rel=0.2)
    assert ["nothing was logged" in str(each["notes"]) for each in (counted, guessed)] == [
        False,
        True,
    ]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.drop(columns="current_a"), "no column current_a"),
        (lambda t: t.head(5), "under 10 samples"),
        (lambda t: t.head(0), "hppc.csv"),
        (lambda t: t.assign(current_a=-t.current_a), "positive on discharge"),
        (lambda t: t.assign(voltage_v=1000 * t.voltage_v), "in volts"),
        (lambda t: t.assign(temp_c=t.temp_c + 273), "must be in °C"),
        (lambda t: t.assign(current_a=t.current_a.where(t.current_a != 5, 0)), "charge explains"),
        (lambda t: t.assign(time_s=0), "time stands still"),
        (lambda t: t.assign(current_a=0), "needs rests"),
        (lambda t: t.assign(voltage_v=3.7), "span under"),
        (lambda t: t.assign(voltage_v="high"), "not a number"),
        (lambda t: t.assign(time_s=1e300), "too large"),
        (lambda t: frame(Cell().test(*drive(seconds=400))), "needs rests"),
    ],
)
def test_ecm_refuses_a_log_that_cannot_serve(run, write, spoil, message):
    result = run("calibrate", "ecm", write("hppc.csv", spoil(frame(Cell().test(*hppc())))))
    assert (result.code, result.out) == (2, "")
    assert message in result.err


def test_soh_meets_its_figures_on_measured_cells_left_out(run):
    folder = shared_data("cells/nasa-pcoe")
    labels = ("--capacity", folder / "capacity.csv", "--only", "after_charge")
    logs = folder / "discharge_24c_cc2a.csv.gz"
    result = json.loads(
        run("calibrate", "soh", logs, *labels, "--rated-capacity-ah", 2, "--json").out
    )
    erl, window = result["validation"]["erl"], result["validation"]["window"]
    assert 0.01 < window["mean_error"] <= 0.025 < erl["mean_error"] <= 0.03
    assert (erl["cells"], erl["baseline_error"]) == (4, pytest.approx(0.087, abs=0.001))
    assert Profile.model_validate(result["profile"]).soh.erl.slope < 0


def ageing_test(cell_at):
    """Seven full discharges of a fading cell, with the time starting again at each."""
    loads = {soh: program((0, 20, 10), (5, 3600 * soh, 12)) for soh in np.linspace(1, 0.7, 7)}
    return pd.concat(frame(cell_at(soh).test(*load)) for soh, load in loads.items())


def test_soh_takes_a_file_for_each_cell_and_leaves_out_a_method_that_knows_nothing(run, write):
    # One cell's resistance is twice the other's at any age, so ERL says nothing of SOH.
    logs = [
        write("a.csv", ageing_test(lambda soh: Cell(capacity_ah=5 * soh))),
        write("b.csv", ageing_test(lambda soh: Cell(capacity_ah=5 * soh, ohmic_ohm=0.04))),
    ]
    result = run("calibrate", "soh", *logs)
    profile = Profile.model_validate(tomllib.loads(result.out))
    assert profile.rated_capacity_ah == pytest.approx(5, rel=0.01)
    assert profile.soh.erl is None
    assert profile.soh.window.rmse < 0.02
    assert "erl method is left out" in result.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), "2 cells or more"),
        (("--only", "good"), "give that table too"),
        (("--rated-capacity-ah", "nan"), "above 0"),
        (("--rated-capacity-ah", "500"), "tested cells' own"),
        (("--capacity", "absent.csv"), "absent.csv"),
    ],
)
def test_soh_refuses_what_cannot_be_fitted(run, write, options, message):
    result = run("calibrate", "soh", write("cell.csv", ageing_test(worn)), *options)
    assert (result.code, result.out) == (2, "")
    assert message in result.err


@pytest.mark.parametrize("command", ["ecm", "soh"])
def test_the_profile_is_not_written_over_a_log(run, write, command):
    log = write("hppc.csv", frame(Cell().test(*hppc())))
    before = log.read_bytes()
    result = run("calibrate", command, log, "-o", log)
    assert (result.code, log.read_bytes()) == (2, before)
    assert "would overwrite" in result.err
