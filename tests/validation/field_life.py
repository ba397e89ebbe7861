"""The service's remaining life on simulated packs, against the life that their true fade gives."""

import sys
from collections import defaultdict
from dataclasses import replace
from itertools import cycle

from packwatch.health.cells.cell_model import cell_model
from packwatch.health.figures.life import forecast_life
from packwatch.health.offline import Analysis
from packwatch.simulate.fleet import draw_fleet
from packwatch.simulate.pack import simulate_pack
from packwatch.simulate.spec import DAY_S
from tests.validation.markdown import table

SEED, PACKS = 800, 6
CHECK_DAYS = (90, 180, 270)


def forecasts(spec):
    """At each check, the forecast and the true days until the first cell is at 80%."""
    analysis, capacities_ah = Analysis(spec.profile()), []
    model, checks = cell_model(spec.profile()), {}
    for day in simulate_pack(spec, CHECK_DAYS[-1]):
        capacities_ah.append(day.truth.capacity_ah)
        if len(day.readings):
            analysis.add(day.block())
        if day.number + 1 in CHECK_DAYS:
            ageing = analysis.packs[spec.pack_id].memory.ageing
            checks[day.number + 1] = forecast_life(ageing, model)
    daily_ah = (capacities_ah[0] - capacities_ah[-1]) / (len(capacities_ah) - 1)
    for days, forecast in checks.items():
        margin_ah = capacities_ah[days - 1] - 0.8 * spec.rated_capacity_ah
        yield days, forecast, max((margin_ah / daily_ah).min(), 0)


def rows(seed):
    results = defaultdict(list)
    duties = cycle(("depot", "depot", "commuter", "commuter"))
    for index, (spec, duty) in enumerate(
        zip(draw_fleet(seed, PACKS, cell_count=8), duties, strict=False)
    ):
        spec = replace(spec, duty=duty, start_s=spec.start_s + 30 * index * DAY_S)
        for days, *result in forecasts(spec.with_sensors(has_current=True, interval_s=60.0)):
            results[days].append(result)
    for days, pairs in results.items():
        given = [(forecast, true) for forecast, true in pairs if not isinstance(forecast, str)]
        dated = [(f.remaining_life_days, true) for f, true in given if f.remaining_life_days]
        errors = [life.value / true - 1 for life, true in dated if true]
        yield [
            days,
            f"{len(given)} of {len(pairs)}",
            sum((f.end_of_life_probability > 0.5) == (true < f.horizon_days) for f, true in given),
            len(dated),
            f"{min(errors):+.0%} to {max(errors):+.0%}" if errors else "",
            sum(life.low <= true <= life.high for life, true in dated),
            sum(forecast.fade_accelerating for forecast, _ in given),
        ]


if __name__ == "__main__":
    table(
        "Days seen | Given a chance | On the right side of ½ | Given a life | Its error "
        "| In the 90% interval | Wrongly speeding up",
        rows(int(sys.argv[1]) if sys.argv[1:] else SEED),
    )
