"""All that the engine is told besides frames: profiles, thresholds and calibrations."""

from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from packwatch.health.cells.pool import PooledCurve
from packwatch.health.figures.fleet_calibration import FleetCalibration
from packwatch.health.figures.peers import NO_PEERS, Peers
from packwatch.health.thresholds import Thresholds
from packwatch.health.watch.safety import Bounds, SafetyLimits
from packwatch.telemetry.profile import Profile

DEFAULT_PROFILE = "default"
DEFAULT_REFIT_INTERVAL_S = 86_400.0
_NO_PROFILE = Profile()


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
        return Bounds.of(self.profile(name), self.safety)
