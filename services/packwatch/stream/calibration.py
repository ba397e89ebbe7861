"""The fleet's own SOH calibration: fitted by one worker at a time, and used by all."""

import asyncio
import contextlib
import logging

from pydantic import TypeAdapter

from packwatch.health.figures.fleet_calibration import FleetCalibration, calibrate_fleet
from packwatch.health.report import Digest
from packwatch.store.connection import STORE_ERRORS, Store
from packwatch.store.keys import SHARDS
from packwatch.stream.intake import Engine

log = logging.getLogger(__name__)

# A sample of this size fixes a two-parameter regression as well as a million packs would.
MOST_PACKS_PER_PROFILE = 5000
_FOLLOW_S = 10.0
_CALIBRATIONS = TypeAdapter(dict[str, FleetCalibration])


async def keep_calibrated(engine: Engine, interval_s: float, may_fit: bool) -> None:
    """Until cancelled, keep `rules.calibrations` as Redis has them; with `may_fit`, refit them."""
    redis, keys = engine.store.redis, engine.store.keys
    calibrations = engine.writeback.rules.calibrations
    while True:
        with contextlib.suppress(*STORE_ERRORS):
            turn, interval_ms = keys.shared("calibration-turn"), round(interval_s * 1000)
            if may_fit and await redis.set(turn, 1, nx=True, px=interval_ms):
                fitted = await asyncio.to_thread(_fit, await _labelled(engine.store))
                await redis.set(keys.shared("calibrations"), _CALIBRATIONS.dump_json(fitted))
            stored = _CALIBRATIONS.validate_json(
                await redis.get(keys.shared("calibrations")) or "{}"
            )
            calibrations.update(stored)
            for name in calibrations.keys() - stored.keys():
                del calibrations[name]
        await asyncio.sleep(min(interval_s, _FOLLOW_S))


async def _labelled(store: Store) -> dict[str, list[Digest]]:
    by_profile: dict[str, list[Digest]] = {}
    for shard in range(SHARDS):
        async for _, stored in store.redis.hscan_iter(store.keys.digests(shard), count=1000):
            digest = Digest.model_validate_json(stored)
            if digest.profile and digest.measured_soh and digest.erl_ohm:
                digests = by_profile.setdefault(digest.profile, [])
                if len(digests) < MOST_PACKS_PER_PROFILE:
                    digests.append(digest)
    return by_profile


def _fit(by_profile: dict[str, list[Digest]]) -> dict[str, FleetCalibration]:
    fitted = {}
    for name, digests in by_profile.items():
        try:
            if calibration := calibrate_fleet(sorted(digests, key=lambda digest: digest.pack_id)):
                fitted[name] = calibration
        except Exception:
            log.exception("SOH could not be calibrated for the profile %r", name)
    return fitted
