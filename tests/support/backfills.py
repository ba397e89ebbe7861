"""A simulated pack's life, read in order and read as a backfill after its last days."""

import numpy as np

from packwatch.health.intake.arrivals import by_pack
from packwatch.health.intake.backfill import end_backfill, feed_history, feed_live
from packwatch.health.pack import Pack
from packwatch.health.rules import Rules
from packwatch.health.views.report import trends_of
from packwatch.simulate.pack import simulate_pack
from packwatch.store.codec import decode, encode


def days_of(spec, days):
    lived = [day for day in simulate_pack(spec, days) if len(day.readings)]
    return [by_pack([day.block()])[spec.pack_id] for day in lived]


def fed(spec, live, history=()):
    """The pack and its rules. It is stored and loaded between days, as in the service."""
    pack, rules = Pack.new(spec.pack_id), Rules(profiles={"default": spec.profile()})
    for feed, days in ((feed_live, live), (feed_history, history)):
        for day in days:
            feed(pack, day, rules)
            assert pack.progress.errors == []
            pack = decode(Pack, encode(pack))
    if history:
        end_backfill(pack, rules)
    return pack, rules


def soh_history(pack, rules):
    """Rows of time, value, low and high."""
    trends = trends_of(pack, rules)
    pairs = zip(trends.soh_times, trends.soh, strict=True)
    return np.array([(at.timestamp(), soh.value, soh.low, soh.high) for at, soh in pairs])


def misses(history, reference):
    """How far each SOH is from the reference's at that time, and whether outside its interval."""
    value, low, high = (np.interp(history[:, 0], reference[:, 0], each) for each in reference.T[1:])
    return np.abs(history[:, 1] - value), (history[:, 1] < low) | (history[:, 1] > high)
