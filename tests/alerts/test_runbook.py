"""The runbook has an entry for every alert, and quotes the limits that the code has."""

import re
from typing import get_args

import pytest

from packwatch.config import Settings
from packwatch.health.alert import AlertType
from tests.deploy.files import DEPLOY, read_yaml
from tests.support.needs import ROOT

RUNBOOK = "".join(
    (ROOT / "docs" / page).read_text("utf-8") for page in ("runbook.md", "operations.md")
)
ENTRIES = {
    name: " ".join(text.split())
    for name, text in re.findall(r"^### `(\w+)`$(.*?)(?=^##|\Z)", RUNBOOK, re.M | re.S)
}
LIMITS, SAFETY = Settings().thresholds, Settings().safety


def test_the_entries_are_the_alert_types_and_the_services_rules():
    (group,) = read_yaml(DEPLOY / "prometheus/rules/service.yml")["groups"]
    assert set(ENTRIES) == {*get_args(AlertType), *(rule["alert"] for rule in group["rules"])}


@pytest.mark.parametrize("kind", get_args(AlertType))
def test_an_entry_gives_meaning_evidence_and_action(kind):
    assert re.findall(r"\*\*(.*?)\.\*\*", ENTRIES[kind]) == ["Meaning", "Evidence", "What to do"]


@pytest.mark.parametrize(
    ("kind", "limit"),
    [
        ("thermal_event", f"{SAFETY.runaway_c:g} °C"),
        ("thermal_event", f"{SAFETY.hot_spot_c:g} °C"),
        ("thermal_event", f"{SAFETY.collapse_v:g} V"),
        ("cell_overvoltage", f"{SAFETY.voltage_tolerance_v * 1000:g} mV"),
        ("cell_overvoltage", f"{SAFETY.voltage_critical_v * 1000:g} mV"),
        ("over_temperature", f"{SAFETY.temperature_max_c:g} °C"),
        ("self_discharge", f"{LIMITS.self_discharge_per_day * 100:g}%"),
        ("high_resistance", f"{LIMITS.high_resistance * 100:g}%"),
        ("low_capacity", f"{LIMITS.low_capacity * 100:g}%"),
        ("imbalance", f"{LIMITS.imbalance_soc * 100:g}%"),
        ("cell_outlier", f"{LIMITS.outlier_v * 1000:g} mV"),
        ("low_eue", f"{LIMITS.low_eue * 100:g}%"),
        ("low_soh", f"{LIMITS.low_soh * 100:g}%"),
    ],
)
def test_a_quoted_limit_is_the_default(kind, limit):
    assert f" {limit}" in ENTRIES[kind]
