"""A year backfilled after a month of live frames, against the same frames in order."""

from dataclasses import replace

from packwatch.health.views.report import report_of
from packwatch.simulate.spec import Sensors
from tests.health.simulated import BY_CHEMISTRY
from tests.support.backfills import days_of, fed, misses, soh_history


def main():
    print("| pack | points, in order | backfilled | outside | largest difference | life, days |")
    print("|---|--:|--:|--:|--:|---|")
    for name, spec in BY_CHEMISTRY.items():
        spec = replace(spec, sensors=Sensors(interval_s=30))
        days = days_of(spec, 395)
        cut = round(len(days) * 365 / 395)
        runs = fed(spec, days), fed(spec, days[cut:], days[:cut])
        reference, history = (soh_history(*run) for run in runs)
        differences, outside = misses(history, reference)
        lives = [(r := report_of(*run).reliability) and r.remaining_life_days for run in runs]
        life = " against ".join(f"{each.value:.0f}" if each else "unknown" for each in lives)
        counts = f"{len(reference)} | {len(history)} | {outside.sum()}"
        print(f"| {name} | {counts} | {100 * differences.max():.2f} points | {life} |", flush=True)
        assert not outside.any()


if __name__ == "__main__":
    main()
