"""All that the engine is told besides frames: profiles, thresholds and calibrations."""

import zlib
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import NamedTuple, TypeVar

from pydantic import BaseModel, ValidationError

from packwatch.health.cells.pool import PooledCurve
from packwatch.health.figures.fleet_calibration import FleetCalibration
from packwatch.health.figures.peers import NO_PEERS, Peers
from packwatch.health.thresholds import Thresholds
from packwatch.health.watch.ignored import Ignored
from packwatch.health.watch.limits import Bounds, SafetyLimits
from packwatch.telemetry.errors import BadInput, explain
from packwatch.telemetry.profile import Profile

DEFAULT_PROFILE = "default"
# The default of the setting `engine.refit_interval_s`.
DEFAULT_REFIT_INTERVAL_S = 86_400.0
_NO_PROFILE = Profile()
# A stamp must fit in the spare bits of a pulse's flags.
_STAMPS = 2**23 - 1
Table = TypeVar("Table", bound=BaseModel)


class PackRules(NamedTuple):
    """What the rules come to for the packs of one profile."""

    profile: Profile
    thresholds: Thresholds
    pooled: PooledCurve | None
    calibration: FleetCalibration | None
    peers: Peers
    refit_interval_s: float
    stamp: int  # changes with the profile and the thresholds


@dataclass(frozen=True, slots=True)
class Rules:
    profiles: dict[str, Profile] = field(default_factory=dict)
    assignments: dict[str, str] = field(default_factory=dict)  # pack-id pattern to profile name
    thresholds: Thresholds = field(default_factory=Thresholds)
    safety: SafetyLimits = field(default_factory=SafetyLimits)
    refit_interval_s: float = DEFAULT_REFIT_INTERVAL_S
    calibrations: dict[str, FleetCalibration] = field(default_factory=dict)  # by profile name
    curves: dict[str, PooledCurve] = field(default_factory=dict)  # by profile name
    peers: dict[str, Peers] = field(default_factory=dict)  # by profile name
    ignore: dict[str, Ignored] = field(default_factory=dict)  # by pack-id pattern
    _thresholds: dict[str | None, Thresholds] = field(init=False, default_factory=dict)
    _safety: dict[str | None, SafetyLimits] = field(init=False, default_factory=dict)
    _bounds: dict[str | None, Bounds] = field(init=False, default_factory=dict)
    _told: dict[str | None, int] = field(init=False, default_factory=dict)
    # For each profile, a number above 0 that changes with anything that its packs' watch is told.
    stamps: dict[str | None, int] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        """Raises `BadInput` where a profile's own thresholds or limits are not valid."""
        for name in (None, *self.profiles):
            own = self.profile(name)
            self._thresholds[name] = _over(self.thresholds, own.thresholds, name, "thresholds")
            self._safety[name] = _over(self.safety, own.safety, name, "safety")
            self._bounds[name] = Bounds.of(own, self._safety[name])
            tables = own.model_dump_json() + self._thresholds[name].model_dump_json()
            self._told[name] = zlib.crc32(tables.encode())
            choice = sorted(self.profiles), self.assignments, self.ignore
            told = repr((choice, self._safety[name], self.bounds(name)))
            self.stamps[name] = 1 + zlib.crc32(told.encode()) % _STAMPS

    def of(self, name: str | None) -> PackRules:
        learnt = self.curves.get(name or ""), self.calibrations.get(name or ""), self.peers_of(name)
        limits, stamp = self._thresholds[name], self._told[name]
        return PackRules(self.profile(name), limits, *learnt, self.refit_interval_s, stamp)

    def safety_of(self, name: str | None) -> SafetyLimits:
        return self._safety[name]

    def ignored(self, pack_id: str) -> Ignored | None:
        """The channels of every pattern that the pack matches."""
        found = [each for key, each in self.ignore.items() if _matches(pack_id, key)]
        return sum(found[1:], found[0]) if found else None

    def profile_name(self, pack_id: str, asked: str | None) -> str | None:
        """The profile that the frames ask for, else the first pattern's, else the default."""
        if asked in self.profiles:
            return asked
        for pattern, name in self.assignments.items():
            if fnmatchcase(pack_id, pattern):
                return name
        return DEFAULT_PROFILE if DEFAULT_PROFILE in self.profiles else None

    def profile(self, name: str | None) -> Profile:
        return _NO_PROFILE if name is None else self.profiles[name]

    def peers_of(self, name: str | None) -> Peers:
        return self.peers.get(name or "", NO_PEERS)

    def bounds(self, name: str | None) -> Bounds:
        return self._bounds[name]


def _matches(pack_id: str, pattern: str) -> bool:
    return pack_id == pattern or fnmatchcase(pack_id, pattern)


def _over(shared: Table, own: dict[str, float], profile: str | None, table: str) -> Table:
    try:
        return shared.model_validate(shared.model_dump() | own) if own else shared
    except ValidationError as error:
        raise BadInput(f"profile {profile!r}, [{table}]: {explain(error)}") from None
