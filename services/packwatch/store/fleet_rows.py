"""What the fleet view keeps of one pack.

A row holds what is sorted, searched and counted over the whole fleet. The rest stays packed
until the pack is shown, which keeps 100,000 rows small and cheap for the garbage collector.
"""

import hashlib
import math
import sys
from collections.abc import Sequence
from typing import NamedTuple, get_args

import numpy as np
from pydantic import BaseModel, TypeAdapter

from packwatch.health.alert import ENERGY_TYPES, SEVERITY_RANK, Alert, AlertType
from packwatch.health.report import Digest, Estimate, Eue, Replacement
from packwatch.store.outlooks import outlook_json

# Where one EUE has to stand for a pack: the paper's rate that is nearest to a vehicle's mean.
HEADLINE_C_RATE = 0.3

ALERT_TYPES: tuple[AlertType, ...] = get_args(AlertType)
ALERT_ENTRY = np.dtype(
    [
        ("key", "<u8"),  # alert_key of its id
        ("started_s", "<f8"),
        ("type", "u1"),  # position in ALERT_TYPES
        ("rank", "u1"),  # SEVERITY_RANK
        ("firing", "?"),
        ("acknowledged", "?"),
    ]
)
# NaN where unknown.
_OF_DIGEST = ("soh", "rest_sob", "gra_max", "span_days", "full_cycles", "retired")
_OF_OUTLOOK = ("eue", "remaining_life_days", "end_of_life_s", "gain_kwh", "gain_share")
FIGURES = np.dtype([(name, "<f8") for name in ("risk", *_OF_DIGEST, *_OF_OUTLOOK)])
# From the least to the greatest. A row's `risk` is a position here.
RISKS = ("none", "low", "range", "safety", "critical")

parse_alerts = TypeAdapter(list[Alert]).validate_json


class CopulaBrief(BaseModel):
    copula: str
    variables: list[str]
    correlation: list[list[float]]
    distances: dict[str, float]


class LifeBrief(BaseModel):
    remaining_life_days: Estimate | None = None
    end_of_life_probability: float


class AdviceBrief(BaseModel):
    usable_kwh: float
    balancing_gain_kwh: float
    replacements: list[Replacement] = []

    @property
    def gain_kwh(self) -> float:
        """From balancing, and from replacing every cell that is worth it."""
        return self.balancing_gain_kwh + max((r.gain_kwh for r in self.replacements), default=0)


class OutlookBrief(BaseModel):
    """An `Outlook` without its samples and its prose."""

    consistency: CopulaBrief | None = None
    eue: list[Eue] = []
    reliability: LifeBrief | None = None
    as_of_s: float | None = None
    advice: AdviceBrief | None = None

    @property
    def headline_eue(self) -> float | None:
        return next((e.actual for e in self.eue if e.c_rate == HEADLINE_C_RATE), None)

    @property
    def remaining_life_days(self) -> float | None:
        life = self.reliability and self.reliability.remaining_life_days
        return life.value if life else None

    def figures(self) -> tuple[float | None, ...]:
        """In the order of `_OF_OUTLOOK`."""
        days, end_s, gain_kwh, share = self.remaining_life_days, None, None, None
        if days is not None and self.as_of_s is not None:
            end_s = self.as_of_s + 86_400 * days
        if self.advice:
            gain_kwh = self.advice.gain_kwh
            share = gain_kwh and gain_kwh / (gain_kwh + self.advice.usable_kwh)
        return self.headline_eue, days, end_s, gain_kwh, share


class PackRow(NamedTuple):
    """Rows sort by who needs attention: the gravest alert, the most such alerts, the lowest SOH."""

    minus_rank: int
    minus_alert_count: int
    soh_or_inf: float
    id_bytes: bytes  # unique, so that no later field is ever compared
    fleet: str | None
    profile: str | None
    search_text: str
    figures: bytes  # one FIGURES record
    alert_entries: bytes  # ALERT_ENTRY records
    digest_json: bytes | None
    outlook_json: str  # an OutlookBrief
    outlook_hash: int  # of the whole outlook, as stored


def alert_key(alert_id: str) -> int:
    return int.from_bytes(hashlib.blake2b(alert_id.encode(), digest_size=8).digest())


def pack_row(
    id_bytes: bytes,
    digest_json: bytes | None = None,
    alerts_json: bytes | None = None,
    outlook: bytes | None = None,
    previous: PackRow | None = None,
) -> PackRow:
    """Build a row from what Redis holds. Raises `pydantic.ValidationError`."""
    digest = (
        Digest.model_validate_json(digest_json)
        if digest_json
        else Digest(pack_id=id_bytes.decode(), cell_count=0)
    )
    # An outlook is the dearest record to parse, and changes far less often than a digest.
    if previous and previous.outlook_hash == hash(outlook):
        brief_json = previous.outlook_json
        foreseen = np.frombuffer(previous.figures, FIGURES).item()[-len(_OF_OUTLOOK) :]
    else:
        brief = OutlookBrief.model_validate_json(outlook_json(outlook or b"{}"))
        brief_json = brief.model_dump_json(exclude_none=True)
        foreseen = brief.figures()
    ranks = [SEVERITY_RANK[severity] for _, severity in digest.firing]
    rank = max(ranks, default=0)
    names = (digest.pack_id, digest.vehicle_id, digest.fleet)
    return PackRow(
        minus_rank=-rank,
        minus_alert_count=-ranks.count(rank),
        soh_or_inf=math.inf if digest.soh is None else digest.soh,
        id_bytes=id_bytes,
        fleet=digest.fleet,
        profile=digest.profile and sys.intern(digest.profile),
        search_text="\n".join(filter(None, names)).casefold(),
        figures=np.array(
            [_risk(digest), *(getattr(digest, name) for name in _OF_DIGEST), *foreseen], dtype="<f8"
        ).tobytes(),
        alert_entries=_entries(parse_alerts(alerts_json)) if alerts_json else b"",
        digest_json=digest_json,
        outlook_json=brief_json,
        outlook_hash=hash(outlook),
    )


def _risk(digest: Digest) -> int:
    """A warning that may concern safety comes before one that only costs range."""
    risks = ["none"]
    for kind, severity in digest.firing:
        if severity == "warning":
            risks.append("range" if kind in ENERGY_TYPES else "safety")
        elif kind != "telemetry_stale":  # no work on the pack would end it
            risks.append("low" if severity == "info" else "critical")
    return max(map(RISKS.index, risks))


def _entries(alerts: Sequence[Alert]) -> bytes:
    records = [
        (
            alert_key(alert.id),
            alert.started_at.timestamp(),
            ALERT_TYPES.index(alert.type),
            SEVERITY_RANK[alert.severity],
            alert.status == "firing",
            alert.acknowledged_at is not None,
        )
        for alert in alerts
    ]
    return np.array(records, dtype=ALERT_ENTRY).tobytes()
