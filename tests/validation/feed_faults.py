"""The long run of the watch's property test: no event is lost, and no quiet pack goes critical.

`python -m tests.validation.feed_faults [SEEDS [FIRST]]`
"""

import sys

from packwatch.health import engine
from tests.support.incidents import EVENTS, QUIRKS, alerts_of, troubled_feed
from tests.support.watch_only import watch_only


def wrong_answers(happening, seeds):
    """The seeds that give the wrong answer, each with its faults of the feed."""
    wrong = {}
    for seed in seeds:
        frames, faults = troubled_feed(happening, seed)
        if any(a.severity == "critical" for a in alerts_of(frames)) != (happening in EVENTS):
            wrong[seed] = faults
    return wrong


def main(count=200, first=40_000):
    engine.follow_window = watch_only  # the estimates are slow, and raise nothing critical
    for title, happenings in (("events lost", EVENTS), ("quiet packs gone critical", QUIRKS)):
        total = 0
        for number, happening in enumerate(happenings):
            start = first + number * count
            if wrong := wrong_answers(happening, range(start, start + count)):
                print(f"  {happening.__name__}: {len(wrong)}, {dict(list(wrong.items())[:6])}")
            total += len(wrong)
        print(f"{title}: {total} of {count * len(happenings)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
