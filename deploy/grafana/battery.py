"""The fleet and pack dashboards.

Every process with the api role exports the whole fleet, so each query takes the `max` over
instances and never their sum.
"""

from grafana_foundation_sdk.builders.dashboard import Dashboard, DashboardLink, TextBoxVariable
from grafana_foundation_sdk.builders.timeseries import Panel
from grafana_foundation_sdk.models import dashboard as model

from deploy.grafana.panels import (
    Column,
    aggregate,
    bars,
    board,
    figure,
    label_variable,
    listing,
    over_time,
    scatter,
    thresholds,
    with_rows,
    worse_below,
    worse_from,
)
from packwatch.health.thresholds import Thresholds
from packwatch.store.fleet_rows import HEADLINE_C_RATE
from packwatch.store.fleet_snapshot import ATTENTION_RANK

LOW_SOH = worse_below(Thresholds().low_soh)
LOW_EUE = worse_below(Thresholds().low_eue)
HEADLINE_EUE = f'c_rate="{HEADLINE_C_RATE}"'
COLOURS = {"critical": "red", "warning": "orange", "info": "purple", "none": "blue"}
ATTENTION = [
    model.ValueMap(
        {
            str(rank): model.ValueMappingResult(name if rank else "no alert", COLOURS[name])
            for name, rank in ATTENTION_RANK.items()
        }
    )
]
PACK_LINKS = {
    "Pack page": "${packwatch_url:raw}/packs/?id=${__value.raw:percentencode}",
    "Pack dashboard": "/d/packwatch-pack?var-pack=${__value.raw:percentencode}"
    "&${packwatch_url:queryparam}&${datasource:queryparam}&${__url_time_range}",
}


def _service_url() -> TextBoxVariable:
    url = "http://localhost:8080"
    return (
        TextBoxVariable("packwatch_url")
        .label("Packwatch URL")
        .default_value(url)
        .current(model.VariableOption(text=url, value=url))
    )


def _page_link(title: str, path: str) -> DashboardLink:
    link = DashboardLink(title).type(model.DashboardLinkType.LINK)
    return link.url("${packwatch_url:raw}" + path).icon("external link").target_blank(True)


def _counts(metric: str, label: str) -> str:
    return f"max by ({label}) (packwatch_fleet_{metric})"


def fleet() -> Dashboard:
    # In backticks, quotes and backslashes in a name stay text.
    chosen = "packwatch_pack_info{fleet=~`${fleet:regex}`}"

    def by_pack(metric: str, labels: str = "pack_id") -> str:
        return f"max by ({labels}) (packwatch_pack_{metric} and on (pack_id) {chosen})"

    def packs(attention: str) -> str:
        return f'max(packwatch_fleet_packs{{attention="{attention}"}})'

    def percentiles(metric: str) -> dict[str, str]:
        return {"percentile {{percentile}}": f"max by (percentile) (packwatch_fleet_{metric})"}

    coloured = {"custom.cellOptions": {"type": "color-text"}}
    ratio = {"unit": "percentunit", "decimals": 1, **coloured}
    worst = [
        Column("Status", by_pack("attention"), {"mappings": ATTENTION, **coloured}),
        Column("SOH", by_pack("soh_ratio"), {**ratio, "thresholds": thresholds(LOW_SOH).build()}),
        Column(
            "EUE",
            by_pack(f'eue_ratio{{{HEADLINE_EUE},kind="actual"}}'),
            {**ratio, "thresholds": thresholds(LOW_EUE).build()},
        ),
        Column("To gain", by_pack("gain_kwh"), {"unit": "kwatth", "decimals": 2}),
        Column("Rest spread", by_pack("rest_spread_volts"), {"unit": "volt"}),
        Column("Worst cell", by_pack("gra_worst_cell")),
        Column("Its GRA score", by_pack("gra_max_score"), {"decimals": 2}),
        Column(
            "Last frame",
            f"1000 * {by_pack('last_frame_timestamp_seconds')}",
            {"unit": "dateTimeFromNow"},
        ),
    ]
    soh = Column("SOH, %", f"100 * {by_pack('soh_ratio')}")
    age = Column("Days since the first frame", f"{by_pack('span_seconds')} / 86400")
    profiles = {"{{profile}}": "max by (profile) (packwatch_fleet_profile_soh_ratio)"}
    firing = "max by (type, severity) (packwatch_fleet_alerts_firing)"
    panels = [
        figure("Packs", "max(sum by (instance) (packwatch_fleet_packs))"),
        figure("Reporting now", "max(packwatch_fleet_packs_reporting)"),
        figure("Critical", packs("critical"), steps=worse_from(1, "red")),
        figure("Warning", packs("warning"), steps=worse_from(1)),
        figure(
            "Median SOH", 'max(packwatch_fleet_soh_ratio{percentile="50"})', "percentunit", LOW_SOH
        ),
        figure("Packs not listed", "max(packwatch_fleet_packs_unexported)").description(
            "The soundest packs beyond metrics.max_packs. They are counted, and are on the pages."
        ),
        listing(
            "Worst packs first: $fleet",
            {"pack_id": "Pack"},
            worst,
            {"Status": True, "SOH": False},
            PACK_LINKS,
        ),
        listing(
            "Firing alerts: $fleet",
            {"pack_id": "Pack", "type": "Alert", "severity": "Severity"},
            [Column("Count", by_pack("alerts_firing", "pack_id, type, severity"))],
            {"Pack": False},
            PACK_LINKS,
        ).height(8),
        bars("Packs by SOH", _bands("soh_packs"), "{{band}}"),
        bars(f"Packs by EUE at {HEADLINE_C_RATE}C", _bands("eue_packs"), "{{band}}"),
        over_time("Firing alerts by type", "none", {"{{type}}": f"sum by (type) ({firing}) > 0"}),
        over_time("SOH over the fleet", "percentunit", percentiles("soh_ratio"), limit=LOW_SOH),
        over_time("EUE over the fleet", "percentunit", percentiles("eue_ratio"), limit=LOW_EUE),
        over_time("SOB at rest over the fleet", "sci", percentiles("rest_sob"), "Zero is perfect."),
        scatter("SOH against age: $fleet", age, soh),
        scatter("SOH against throughput: $fleet", Column("Cycles", by_pack("full_cycles")), soh),
        over_time("Median SOH by profile", "percentunit", profiles, limit=LOW_SOH),
        bars("Packs due to reach 80%", _counts("end_of_life_packs", "quarter"), "{{quarter}}"),
        bars("Work list by risk", _counts("work_packs", "risk"), "{{risk}}"),
        figure("To gain from the work list", "max(packwatch_fleet_work_gain_kwh)", "kwatth"),
    ]
    fleets = label_variable("fleet", "Fleet (tables and dots)", "packwatch_pack_info", "fleet")
    everything = model.VariableOption(text="All", value="$__all")
    result = (
        board("packwatch-fleet", "fleet", "24h")
        .with_variable(fleets.include_all(True).all_value(".*").current(everything))
        .with_variable(_service_url())
        .link(_page_link("Fleet list", "/"))
        .link(_page_link("Work list", "/fleet"))
    )
    for panel in panels:
        result.with_panel(panel)
    return result


def _bands(metric: str) -> str:
    return f"max by (band) (packwatch_fleet_{metric})"


def pack() -> Dashboard:
    def of(metric: str, by: str = "", where: str = "") -> str:
        matchers = ",".join(filter(None, ["pack_id=~`${pack:regex}`", where]))
        return aggregate("max", by, f"packwatch_pack_{metric}{{{matchers}}}")

    def split(title: str, unit: str, metric: str, label: str, about: str = "") -> Panel:
        return over_time(title, unit, {"{{" + label + "}}": of(metric, label)}, about)

    actual_eue = of("eue_ratio", where=f'{HEADLINE_EUE},kind="actual"')
    rows = {
        "Now": [
            figure("Status", of("attention")).mappings(ATTENTION),
            figure("SOH", of("soh_ratio"), "percentunit", LOW_SOH),
            figure(f"EUE at {HEADLINE_C_RATE}C", actual_eue, "percentunit", LOW_EUE),
            figure("Rest spread", of("rest_spread_volts"), "volt"),
            figure("Worst cell", of("gra_worst_cell")),
            figure("Last frame", f"1000 * {of('last_frame_timestamp_seconds')}", "dateTimeFromNow"),
        ],
        "Balance": [
            over_time(
                "Cell voltage spread",
                "volt",
                {"newest frame": of("spread_volts"), "at rest": of("rest_spread_volts")},
            ),
            over_time(
                "State of balance",
                "sci",
                {"newest frame": of("sob"), "at rest": of("rest_sob")},
                "Squared coefficient of variation of the cell voltages. Zero is perfect.",
            ),
            over_time(
                "GRA scores",
                "none",
                {"worst cell": of("gra_max_score"), "deviation": of("gra_epsilon_z")},
                "Above zero is worse than the pack.",
            ),
        ],
        "Cells": [
            split("Capacity", "amph", "cell_capacity_ah", "stat"),
            split("Resistance", "ohm", "cell_resistance_ohms", "stat"),
            over_time(
                "Emptiest cell when full", "percentunit", {"charge": of("min_soc_at_full_ratio")}
            ),
        ],
        "Ageing": [
            over_time("State of health", "percentunit", {"SOH": of("soh_ratio")}, limit=LOW_SOH),
            over_time("Field ERL", "ohm", {"ERL": of("erl_ohms")}, "At 25 °C and half charge."),
            split(
                "Remaining life",
                "s",
                "remaining_life_seconds",
                "bound",
                "Until 80% of rated capacity. Empty while the history is too short to tell.",
            ),
        ],
        "Energy and models": [
            over_time(
                f"EUE at {HEADLINE_C_RATE}C",
                "percentunit",
                {"{{kind}}": of("eue_ratio", "kind", HEADLINE_EUE)},
                "Balanced less actual is what balancing would win back.",
            ).span(6),
            over_time(
                "Actual EUE by rate",
                "percentunit",
                {"{{c_rate}}C": of("eue_ratio", "c_rate", 'kind="actual"')},
            ).span(6),
            split("Copula correlations", "none", "copula_correlation", "pair").span(6),
            over_time("Circuit model error", "volt", {"RMS": of("circuit_residual_volts")}).span(6),
        ],
    }
    result = (
        board("packwatch-pack", "pack", "7d")
        .with_variable(label_variable("pack", "Pack", "packwatch_pack_info", "pack_id"))
        .with_variable(_service_url())
        .link(_page_link("Pack page: cells and advice", "/packs/?id=${pack:percentencode}"))
    )
    return with_rows(result, rows)
