"""The metrics that each exported pack has. None has a cell label; an unknown value is absent."""

import time
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

from packwatch.store.fleet_snapshot import ATTENTION_RANK, FleetPack

Samples = Iterable[tuple[tuple[str, ...], float | None]]

_LONGEST_REST_S = 0.02


class PackGauge(NamedTuple):
    name: str
    help: str
    samples: Callable[[FleetPack], Samples]
    labels: tuple[str, ...] = ()


def _one(read: Callable[[FleetPack], float | None]) -> Callable[[FleetPack], Samples]:
    return lambda pack: [((), read(pack))]


def _digest(field: str) -> Callable[[FleetPack], Samples]:
    return _one(lambda pack: getattr(pack.digest, field, None))


def _digests(**fields: str) -> Callable[[FleetPack], Samples]:
    return lambda pack: [((key,), getattr(pack.digest, f, None)) for key, f in fields.items()]


def _info(pack: FleetPack) -> Samples:
    names = (getattr(pack.digest, field, None) for field in ("fleet", "vehicle_id", "profile"))
    yield tuple(name or "" for name in names), 1


def _alerts(pack: FleetPack) -> Samples:
    firing = pack.digest.firing if pack.digest else []
    return [(kind, firing.count(kind)) for kind in dict.fromkeys(firing)]


def _eue(pack: FleetPack) -> Samples:
    for eue in pack.outlook.eue:
        rate = f"{eue.c_rate:g}"
        yield (rate, "expected"), eue.expected.value if eue.expected else None
        yield (rate, "actual"), eue.actual
        yield (rate, "balanced"), eue.balanced


def _copula(pack: FleetPack) -> Samples:
    if fit := pack.outlook.consistency:
        yield (fit.copula,), fit.distances.get(fit.copula)


def _correlations(pack: FleetPack) -> Samples:
    if fit := pack.outlook.consistency:
        for (row, first), (column, second) in combinations(enumerate(fit.variables), 2):
            yield (f"{first}:{second}",), fit.correlation[row][column]


def _life(pack: FleetPack) -> Samples:
    reliability = pack.outlook.reliability
    if reliability and (days := reliability.remaining_life_days):
        for bound, value in days:
            yield (bound,), value * 86_400


def _end_of_life(pack: FleetPack) -> Samples:
    if reliability := pack.outlook.reliability:
        yield (), reliability.end_of_life_probability


def _span(pack: FleetPack) -> Samples:
    if pack.digest and pack.digest.span_days is not None:
        yield (), 86_400 * pack.digest.span_days


PACK_GAUGES = (
    PackGauge("info", "Always 1; names the pack.", _info, ("fleet", "vehicle_id", "profile")),
    PackGauge(
        "attention",
        "Gravest firing alert: 0 none, 1 info, 2 warning, 3 critical.",
        _one(lambda pack: ATTENTION_RANK[pack.attention]),
    ),
    PackGauge("alerts_firing", "Alerts that fire now.", _alerts, ("type", "severity")),
    PackGauge(
        "last_frame_timestamp_seconds",
        "Event time of the newest frame.",
        _one(lambda pack: pack.newest_s),
    ),
    PackGauge("sob", "State of balance of the newest frame.", _one(lambda pack: pack.sob)),
    PackGauge("rest_sob", "State of balance with load taken out.", _digest("rest_sob")),
    PackGauge(
        "spread_volts",
        "Highest less lowest cell in the newest frame.",
        _one(lambda pack: pack.spread_v),
    ),
    PackGauge("rest_spread_volts", "Spread with load taken out.", _digest("rest_spread_v")),
    PackGauge(
        "cell_capacity_ah",
        "Lowest and mean cell capacity.",
        _digests(min="capacity_min_ah", mean="capacity_mean_ah"),
        ("stat",),
    ),
    PackGauge(
        "cell_resistance_ohms",
        "Mean and highest cell resistance.",
        _digests(mean="resistance_mean_ohm", max="resistance_max_ohm"),
        ("stat",),
    ),
    PackGauge(
        "min_soc_at_full_ratio",
        "Charge of the emptiest cell when the pack is full.",
        _digest("soc_at_full_min"),
    ),
    PackGauge("soh_ratio", "State of health: mean cell capacity over rated.", _digest("soh")),
    PackGauge("erl_ohms", "Field ERL at 25 °C and half charge.", _digest("erl_ohm")),
    PackGauge("gra_max_score", "Highest GRA score of a cell.", _digest("gra_max")),
    PackGauge("gra_worst_cell", "Number of the cell with that score.", _digest("gra_worst_cell")),
    PackGauge("gra_range", "Highest less lowest GRA score.", _digest("gra_range")),
    PackGauge("gra_epsilon_z", "Standard deviation of the GRA scores.", _digest("gra_epsilon_z")),
    PackGauge(
        "copula_distance", "Distance of the chosen copula to the cells.", _copula, ("copula",)
    ),
    PackGauge("copula_correlation", "Correlation in the chosen copula.", _correlations, ("pair",)),
    PackGauge(
        "eue_ratio",
        "Energy utilisation efficiency: expected, actual or balanced.",
        _eue,
        ("c_rate", "kind"),
    ),
    PackGauge(
        "remaining_life_seconds",
        "Time until 80% of rated capacity: value, low or high.",
        _life,
        ("bound",),
    ),
    PackGauge(
        "end_of_life_probability",
        "Chance of reaching 80% within the report's horizon.",
        _end_of_life,
    ),
    PackGauge(
        "span_seconds",
        "Time from the oldest frame to the newest.",
        _span,
    ),
    PackGauge("full_cycles", "Charge logged in and out, over twice rated.", _digest("full_cycles")),
    PackGauge(
        "gain_kwh",
        "Energy that balancing and new cells would win back.",
        _one(lambda pack: pack.outlook.advice.gain_kwh if pack.outlook.advice else None),
    ),
    PackGauge(
        "circuit_residual_volts",
        "RMS error of the circuit model, per cell.",
        _digest("circuit_residual_v"),
    ),
)


def pack_series(packs: Sequence[FleetPack]) -> str:
    """In Prometheus's text format.

    Not through prometheus-client, which checks every name again for each sample and so needs
    about a second for a thousand packs. Call it in a thread: it rests after each gauge, since
    ingest all but stands still while another thread holds the interpreter.
    """

    @cache
    def labels(names: tuple[str, ...], values: tuple[str, ...]) -> str:
        return "".join(f",{_label(*pair)}" for pair in zip(names, values, strict=True))

    pack_labels = [_label("pack_id", pack.pack_id) for pack in packs]
    lines = []
    for gauge in PACK_GAUGES:
        name, started_s = f"packwatch_pack_{gauge.name}", time.thread_time()
        lines.append(f"# HELP {name} {gauge.help}\n# TYPE {name} gauge\n")
        lines += [
            f"{name}{{{pack_label}{labels(gauge.labels, values)}}} {value}\n"
            for pack, pack_label in zip(packs, pack_labels, strict=True)
            for values, value in gauge.samples(pack)
            if value is not None
        ]
        time.sleep(min(4 * (time.thread_time() - started_s), _LONGEST_REST_S))
    return "".join(lines)


def _label(name: str, value: str) -> str:
    escaped = value.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")
    return f'{name}="{escaped}"'
