"""The reference logs, each with its profile. None of them needs an `[input]` table."""

import time
import tomllib
from pathlib import Path
from typing import NamedTuple

from packwatch.logs.log import LogFile
from packwatch.telemetry.profile import Profile
from tests.support.needs import shared_data

_NMC = 'chemistry = "nmc"\n'
# A rated capacity is given only where the log's source states one.
_MEASURED = {
    "car1": ("road-cars", "car1_*", _NMC),
    "car2": ("road-cars", "car2_*", _NMC),
    "car4": ("road-cars", "car4_*", _NMC),
    "leaf": ("leaf", "*.gz", _NMC),
    "race-car": ("race-car", "*.gz", _NMC),
    "collapse": ("collapse", "*.xlsx", _NMC),
    "lfp-4s": ("lfp-4s", "*.txt", 'chemistry = "lfp"\nrated_capacity_ah = 90\n'),
}
SIMULATED = ("nmc-faulty", "lfp-faulty")
NAMES = (*_MEASURED, *SIMULATED)


class ReferenceLog(NamedTuple):
    """Each of `files` is a pack of its own, named after the file unless it has a `pack_id`."""

    files: list[Path]
    profile_toml: str

    def profile(self):
        return Profile.model_validate(tomllib.loads(self.profile_toml))

    def arguments(self, folder):
        """What follows `packwatch analyze`. The profile is written into `folder`."""
        (folder / "profile.toml").write_text(self.profile_toml)
        return [*map(str, self.files), "--profile", str(folder / "profile.toml")]

    def blocks(self):
        """The frames of every file, for `Analysis.add`."""
        for path in self.files:
            for chunk in LogFile(path, self.profile().input, time.time()):
                yield from chunk.blocks


def reference_log(name):
    if name in SIMULATED:
        folder = shared_data(f"simulated/{name}")
        return ReferenceLog([folder / "log.csv.gz"], (folder / "profile.toml").read_text())
    folder, pattern, profile_toml = _MEASURED[name]
    return ReferenceLog(sorted(shared_data(f"packs/{folder}").glob(pattern)), profile_toml)
