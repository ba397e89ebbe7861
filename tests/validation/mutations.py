"""Deliberate mistakes in how the papers' methods are connected, each tried on the wiring tests."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import packwatch
from tests.validation.markdown import table

TESTS = Path(__file__).parents[1] / "health/test_wiring.py"
# The mistake; the file, its text and what replaces that; and a test that should catch it.
# fmt: off
MUTATIONS = [
    ("The newest SOB and spread are swapped", "health/views/report.py",
     "(sob,), (spread_v,) =", "(spread_v,), (sob,) =", "sob_is"),
    ("SOB at rest is of deviations, not voltages", "health/figures/balance.py",
     "state_of_balance(cells_v)", "state_of_balance(cells_v - cells_v.min())", "sob_is"),
    ("GRA's capacity is flipped", "health/figures/balance.py",
     "capacity_ah=read / (", "capacity_ah=read * (", "gra_scores"),
    ("GRA's resistance is flipped", "health/figures/balance.py",
     "(1 + excess.value)", "(1 - excess.value)", "gra_scores"),
    ("GRA's voltage is flipped", "health/figures/balance.py",
     "voltage_v=read * (", "voltage_v=-read * (", "gra_scores"),
    ("GRA's capacity and resistance are swapped", "health/figures/balance.py",
     "fit.term(STRETCH), fit.term(EXCESS)", "fit.term(EXCESS), fit.term(STRETCH)", "gra_scores"),
    ("GRA's scores go to the wrong cells", "health/views/report.py",
     "gra_scores[index]", "gra_scores[index - 1]", "gra_scores"),
    ("The fleet list gets the best cell's GRA", "health/figures/digest.py",
     "np.max, figures.gra_scores", "np.min, figures.gra_scores", "gra_scores"),
    ("The copula's capacity and resistance are swapped", "health/figures/cell_table.py",
     "estimates.relative.copy()", "estimates.relative[:, [1, 0, 2]]", "the_copula_and"),
    ("The copula's samples lose their units", "health/figures/cell_table.py",
     "self.values * np.nan_to_num(self.units, nan=1.0)", "self.values", "the_copula_and"),
    ("Sampling ignores the copula's correlation", "methods/population.py",
     "self.copula.sample(normals) if self.copula else ndtr", "ndtr", "the_copula_and"),
    ("Expected EUE ignores the copula's correlation", "health/figures/consistency.py",
     "np.ascontiguousarray(pool.T)", "np.random.default_rng(0).permuted(pool.T, axis=1)",
     "expected_eue"),
    ("Expected EUE is of a pack of two cells", "health/figures/consistency.py",
     "drawn, len(cells.capacity_ah),", "drawn, 2,", "expected_eue"),
    ("Actual and balanced EUE are swapped", "health/figures/consistency.py",
     "actual, balanced = ", "balanced, actual = ", "stepped_discharge"),
    ("EUE takes its C-rate for amperes", "health/figures/consistency.py",
     "eue(both, rate * full_rate_a)", "eue(both, rate)", "stepped_discharge"),
    ("Small packs are not pooled", "health/figures/outlook.py",
     "SEED, peers)", "SEED)", "small_packs"),
    ("The circuit loses U_δ", "health/figures/circuit_filter.py",
     "lost_v = u_delta(", "lost_v = 0 * u_delta(", "the_circuit"),
    ("R_δ is made of capacities", "health/figures/circuit_filter.py",
     "r_delta(resistance_ohm)", "r_delta(capacity_ah)", "the_circuit"),
    ("The circuit's current is flipped", "health/figures/circuit_filter.py",
     "rate_c = fresh.current_a /", "rate_c = -fresh.current_a /", "the_circuit"),
    ("ERL drops its temperature correction", "health/figures/field_erl.py",
     " - curves.activation_k * cold", "", "ratio_of_swings"),
    ("ERL is a ratio of variances", "methods/erl.py",
     "Stretches(np.sqrt(ratio),", "Stretches(ratio,", "ratio_of_swings"),
    ("A rise of ERL raises SOH", "health/figures/erl_soh.py",
     "log_carried(rise)", "log_carried(-rise)", "year_of_shunting"),
    ("ERL is anchored today, not when capacity was measured", "health/figures/erl_soh.py",
     "max(ageing.newest_s - anchor_s, 0)", "0", "year_of_shunting"),
    ("An unmeasured pack gets no anchor from its fleet", "health/figures/soh.py",
     "if erl_ohm and peers.anchor:", "if False:", "small_packs"),
    ("Life is counted in hours", "health/figures/life.py",
     "DAY_S = 86400.0", "DAY_S = 3600.0", "margin_over_the_rate"),
    ("The chance of failure is that of survival", "health/figures/life.py",
     "end_of_life_probability=1 - ", "end_of_life_probability=", "margin_over_the_rate"),
    ("Life ignores its peers", "health/views/report.py",
     "figures.model, own.peers)", "figures.model)", "teaches_its_knee"),
    ("Evidence quotes the next cell's GRA", "health/diagnosis/findings.py",
     "finding.cells[0] - 1", "finding.cells[0]", "evidence_quotes"),
]
# fmt: on


def failures(services, test):
    """pytest's exit status, with the package in `services` in place of the installed one."""
    command = [sys.executable, "-m", "pytest", "-xq", "-p", "no:cacheprovider", TESTS, "-k", test]
    environment = os.environ | {"PYTHONPATH": str(services), "PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.run(command, env=environment, capture_output=True, check=False).returncode


def rows(wanted):
    with tempfile.TemporaryDirectory() as services:
        package = shutil.copytree(Path(packwatch.__file__).parent, Path(services, "packwatch"))
        assert not failures(services, "test_"), "the wiring tests fail with no mutation"
        for mistake, file, text, wrong, test in MUTATIONS:
            if wanted not in mistake:
                continue
            source = (package / file).read_text()
            assert source.count(text) == 1, f"{file} must hold {text!r} once"
            (package / file).write_text(source.replace(text, wrong))
            caught = failures(services, test) == 1
            (package / file).write_text(source)
            yield [mistake, "caught" if caught else "MISSED"]


if __name__ == "__main__":
    found = list(rows("".join(sys.argv[1:])))
    table("Mistake | Wiring tests", found)
    sys.exit(any(verdict != "caught" for _, verdict in found))
