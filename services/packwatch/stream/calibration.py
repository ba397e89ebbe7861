"""Each profile's SOH calibration and pooled curve: fitted by one worker, and used by all."""

import asyncio
import contextlib
import logging
from typing import TypeVar

from pydantic import TypeAdapter

from packwatch.health.cells.pool import PooledCurve, pool_curves
from packwatch.health.figures.fleet_calibration import FleetCalibration, calibrate_fleet
from packwatch.health.report import Digest
from packwatch.store.connection import STORE_ERRORS, Store
from packwatch.store.keys import SHARDS
from packwatch.stream.intake import Engine

log = logging.getLogger(__name__)
T = TypeVar("T")

# A sample of this size fixes a two-parameter regression as well as a million packs would.
MOST_PACKS_PER_PROFILE = 5000
_FOLLOW_S = 10.0
_CALIBRATIONS = TypeAdapter(dict[str, FleetCalibration])
_CURVES = TypeAdapter(dict[str, PooledCurve])


async def keep_calibrated(engine: Engine, interval_s: float, may_fit: bool) -> None:
    """Until cancelled, keep the rules' calibrations and curves as Redis has them.

    With `may_fit`, also refit them when it is this worker's turn.
    """
    redis, keys, rules = engine.store.redis, engine.store.keys, engine.writeback.rules
    calibrations_key, curves_key = keys.shared("calibrations"), keys.shared("curves")
    while True:
        with contextlib.suppress(*STORE_ERRORS):
            turn, interval_ms = keys.shared("calibration-turn"), round(interval_s * 1000)
            if may_fit and await redis.set(turn, 1, nx=True, px=interval_ms):
                by_profile = await _labelled(engine.store)
                fitted = await asyncio.to_thread(_fit, by_profile)
                pooled = {name: c for name, d in by_profile.items() if (c := pool_curves(d))}
                await redis.set(calibrations_key, _CALIBRATIONS.dump_json(fitted))
                await redis.set(curves_key, _CURVES.dump_json(pooled))
            _follow(
                rules.calibrations,
                _CALIBRATIONS.validate_json(await redis.get(calibrations_key) or "{}"),
            )
            _follow(rules.curves, _CURVES.validate_json(await redis.get(curves_key) or "{}"))
        await asyncio.sleep(min(interval_s, _FOLLOW_S))


def _follow(held: dict[str, T], stored: dict[str, T]) -> None:
    held.update(stored)
    for name in held.keys() - stored.keys():
        del held[name]


async def _labelled(store: Store) -> dict[str, list[Digest]]:
    by_profile: dict[str, list[Digest]] = {}
    for shard in range(SHARDS):
        async for _, stored in store.redis.hscan_iter(store.keys.digests(shard), count=1000):
            digest = Digest.model_validate_json(stored)
            if digest.profile and (digest.curve_mv or (digest.measured_soh and digest.erl_ohm)):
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
