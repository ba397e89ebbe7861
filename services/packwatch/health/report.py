"""The report: all that is known about a pack, as the API and `analyze --json` give it."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

from packwatch.health.alert import Alert, AlertType, Severity
from packwatch.health.records import Record


class Estimate(BaseModel):
    """A value with its 90% interval."""

    value: float
    low: float
    high: float


class FrameCounts(BaseModel):
    accepted: int = 0
    rejected: int = 0
    duplicate: int = 0


class Balance(BaseModel):
    sob: float | None = Field(None, description="State of balance of the newest frame.")
    spread_v: float | None = Field(None, description="Highest less lowest cell, newest frame.")
    rest_sob: float | None = Field(None, description="SOB with load and scan lag taken out.")
    rest_spread_v: float | None = Field(None, description="Spread on the same terms.")
    soc_spread: float | None = Field(None, description="That spread as state of charge.")


class CellReport(BaseModel):
    cell: int
    capacity_ah: Estimate | None = None
    resistance_ohm: Estimate | None = Field(None, description="10 s, half charge, 25 °C.")
    soc_at_full: Estimate | None = None
    gra_score: float | None = Field(None, description="Positive is worse than the pack.")
    leak_ma: Estimate | None = Field(None, description="Self-discharge beyond the pack's own.")


class GraSummary(BaseModel):
    weights: dict[str, float] = Field(description="Entropy weight of each indicator used.")
    range: float
    epsilon_z: float


class Consistency(BaseModel):
    """The copula chosen for the cells' capacity, resistance and SOC at full charge."""

    copula: Literal["gaussian", "t"]
    variables: list[str]
    correlation: list[list[float]]
    degrees_of_freedom: float | None = None
    estimator: Literal["likelihood", "kendall"] = Field(
        "likelihood", description="Of the correlation: Kendall's τ where the likelihood misses it."
    )
    distances: dict[str, float] = Field(description="Each family's distance to the data.")
    family_clear: bool | None = Field(
        None, description="False if the cells are too few or too noisy to tell the families apart."
    )
    correlation_error: list[list[float]] | None = Field(
        None, description="The standard errors that the estimates' own errors leave."
    )
    cell_count: int
    pack_count: int = Field(1, description="More than 1 if the profile's packs were pooled.")
    ratios: list[str] = Field([], description="Variables known only over the median cell's.")
    samples: list[list[float]] = Field([], description="A few draws, in the order of variables.")
    fitted_at: datetime | None = Field(None, description="Event time of the estimates fitted.")


class Eue(BaseModel):
    """Energy utilisation efficiency at one discharge rate."""

    c_rate: float
    expected: Estimate | None = Field(None, description="Over packs drawn from the copula.")
    actual: float | None = Field(None, description="For these very cells.")
    balanced: float | None = Field(None, description="For these cells, balanced.")


class Reliability(BaseModel):
    remaining_life_days: Estimate | None = Field(description="Until 80% of rated capacity.")
    horizon_days: float
    end_of_life_probability: float = Field(description="Of reaching 80% within the horizon.")
    history_days: float
    fade_accelerating: bool
    clayton_theta: float | None = None
    peers: int = Field(0, description="Older packs and reference histories that taught it.")
    peer_share: float = Field(0, description="How much of it rests on them, not on its own trend.")
    note: str | None = None


class LostEnergy(BaseModel):
    ageing_kwh: float | None
    imbalance_kwh: float
    weak_cells_kwh: float


class BalanceStep(BaseModel):
    cell: int
    direction: Literal["charge", "discharge"]
    charge_ah: float


class Replacement(BaseModel):
    cells: list[int]
    gain_kwh: float = Field(description="On top of balancing.")


class Advice(BaseModel):
    summary: str
    usable_kwh: float
    lost: LostEnergy
    balancing_gain_kwh: float
    balance_first: BalanceStep | None = None
    replacements: list[Replacement] = []


class CircuitFit(BaseModel):
    """How well the S-ECM has lately tracked the pack."""

    soc: float
    residual_rmse_v: float = Field(description="Of pack voltage, per cell.")
    source: Literal["identified", "curves"] = Field(
        "curves", description="The profile's lab-identified circuit, or one made from its curves."
    )
    u_delta_v: float | None = Field(None, description="Per cell, lost to imbalance at this SOC.")
    r_delta_ohm: float | None = Field(None, description="Mean less median cell resistance.")


class Usage(BaseModel):
    """How much of the pack's life the frames cover."""

    first_timestamp: datetime
    span_days: float = Field(description="From the oldest frame to the newest.")
    logged_hours: float = Field(description="Of unbroken frames that were learnt from.")
    full_cycles: float | None = Field(description="Charge logged in and out, over twice rated.")


class Report(BaseModel):
    pack_id: str
    cell_count: int
    last_timestamp: datetime | None
    profile: str | None = None
    vehicle_id: str | None = None
    fleet: str | None = None
    frames: FrameCounts
    usage: Usage | None = None
    rated_capacity_ah: float | None = Field(None, description="As the profile gives it.")
    balance: Balance
    cells: list[CellReport]
    gra: GraSummary | None = None
    capacity_ah: Estimate | None = Field(None, description="Of the mean cell.")
    resistance_ohm: Estimate | None = Field(None, description="Of the mean cell, as for a cell.")
    soh: Estimate | None = Field(None, description="Mean cell capacity over rated.")
    soh_methods: dict[str, Estimate | None] = {}
    erl_ohm: Estimate | None = Field(None, description="Field ERL at 25 °C and half charge.")
    circuit: CircuitFit | None = None
    consistency: Consistency | None = None
    eue: list[Eue] = []
    reliability: Reliability | None = None
    advice: Advice | None = None
    unknown: dict[str, str] = Field({}, description="For each null: why, and what would fill it.")
    notes: list[str] = Field([], description="What was assumed, or noticed about the telemetry.")
    basis: list[str] = Field([], description="Those notes that say what the estimates rest on.")
    unwatched: list[str] = Field([], description="What the safety watch cannot see at present.")
    alerts: list[Alert] = []
    records: list[Record] = Field([], description="The workshop's, in order of time.")
    retired: bool = False

    @property
    def of_extremes(self) -> bool:
        """Whether the pack reports only its highest and lowest cell, and so has no `cells`."""
        return not self.cells and "cells" in self.unknown


class KeptFrame(BaseModel):
    """A frame as it was read: a sentinel, or a reading that no battery gives, is null."""

    pack_id: str
    timestamp: datetime
    current_a: float | None
    soc_percent: float | None
    cell_voltages_v: list[float | None] = []
    temperatures_c: list[float | None]
    cell_voltage_max_v: float | None = Field(None, description="Of a pack that lists no cells.")
    cell_voltage_min_v: float | None = None
    pack_voltage_v: float | None = None


class Trends(BaseModel):
    """A pack's past, thinned for drawing."""

    deviation_times: list[datetime] = []
    deviation_mv: list[list[float | None]] = Field(
        [], description="For each time, each cell's voltage less the pack's centre."
    )
    soh_times: list[datetime] = []
    soh: list[Estimate] = []
    alert_frames: dict[str, list[KeptFrame]] = Field({}, description="By safety alert's id.")


class Figures(BaseModel):
    """The few figures per pack that the fleet list and the metrics need."""

    pack_id: str
    cell_count: int
    profile: str | None = None
    vehicle_id: str | None = None
    fleet: str | None = None
    firing: list[tuple[AlertType, Severity]] = []
    retired: bool = False
    headline: str | None = Field(None, description="Summary of the gravest firing alert.")
    soh: float | None = None
    measured_soh: float | None = Field(None, description="From measured capacity alone.")
    erl_ohm: float | None = None
    rest_sob: float | None = None
    rest_spread_v: float | None = None
    capacity_min_ah: float | None = None
    capacity_mean_ah: float | None = None
    resistance_mean_ohm: float | None = None
    resistance_max_ohm: float | None = None
    soc_at_full_min: float | None = None
    gra_max: float | None = None
    gra_worst_cell: int | None = None
    gra_range: float | None = None
    gra_epsilon_z: float | None = None
    circuit_residual_v: float | None = None
    span_days: float | None = Field(None, description="From the oldest frame to the newest.")
    full_cycles: float | None = Field(None, description="As in the report's `usage`.")
    action: str | None = Field(None, description="What the gravest firing alert asks for.")


class Digest(Figures):
    """With the pack's curve, if it cycles deeply enough to teach it to its profile."""

    curve_mv: list[int] | None = None
    curve_error: float | None = None


class Lesson(BaseModel):
    """What one pack can teach the others of its profile."""

    span_days: float = 0.0
    soh: list[float] = Field([], description="Its median cell's, at even steps over the span.")
    columns: list[int] = Field([], description="Of the relative estimates, if it has few cells.")
    deviations: list[list[float]] = []
    covariance: list[list[float]] = []


class Outlook(BaseModel):
    """What the periodic refit adds to a report."""

    as_of_s: float
    consistency: Consistency | None = None
    eue: list[Eue] = []
    reliability: Reliability | None = None
    unknown: dict[str, str] = {}
    lesson: Lesson | None = None
    advice: Advice | None = None
