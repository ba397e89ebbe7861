"""What was noticed about a pack's telemetry, in sentences for whoever feeds it."""

import numpy as np

from packwatch.health.pack import Pack
from packwatch.health.rules import Rules
from packwatch.telemetry.readings import EXTREMES_ONLY


def telemetry_notes(pack: Pack, rules: Rules) -> list[str]:
    tally, review = pack.tally, pack.review
    counted = (
        (tally.in_millivolts, "Frames with millivolts sent as volts, which were rescaled"),
        (tally.with_masked_reading, "Frames with an impossible cell voltage, which was masked"),
        (tally.wrong_cell_count, "Frames rejected for having another number of cells"),
        (review.of_two_vehicles, "Frames left out because two vehicles seemed to share this id"),
        (review.currents_doubted, "Currents left out because the voltages contradict them"),
        (
            review.voltages_left_over,
            "Frames whose cell voltages were left over from the one before",
        ),
        (pack.window.late, "Frames that came long after later ones, as a backlog or a clock jump"),
        (pack.window.clashes, "Frames left out because the clock had stepped back, roughly"),
        (pack.memory.frozen.dropped, "Frames left out for repeating one cached reading under load"),
        (pack.window.strays, "Frames left out for a timestamp far ahead of their neighbours"),
        (tally.failed_windows, "Windows lost to an internal error, which is in the log"),
    )
    notes = [f"{what}: {count}." for count, what in counted if count]
    if tally.former_cell_count is not None:
        counts = (tally.former_cell_count, pack.cell_count)
        before, now = ("only the extremes" if n == EXTREMES_ONLY else n for n in counts)
        notes.append(
            f"The cell count changed from {before} to {now}. Each count has its own history, and "
            "the earlier one is taken up again if that count comes back."
        )
    if (unused := pack.watch.unused).any() and not unused.all():
        slots = ", ".join(map(str, np.flatnonzero(unused) + 1))
        notes.append(f"Slots that never showed a voltage, taken as unused: {slots}.")
    if (unread := pack.watch.probes.never_read).any() and not unread.all():
        probes = ", ".join(map(str, np.flatnonzero(unread) + 1))
        notes.append(f"No temperature has ever come from the probes numbered {probes}.")
    ignored = rules.ignored(pack.pack_id)
    for kind, numbers in ignored or ():
        if numbers:
            listed = ", ".join(map(str, sorted(set(numbers))))
            notes.append(f"The configuration ignores these {kind}: {listed}.")
    asked = pack.labels.profile
    if asked and asked not in rules.profiles:
        notes.append(f"The frames ask for the profile {asked!r}, which is not configured.")
    return notes


def unwatched(pack: Pack, rules: Rules) -> list[str]:
    """What the watch is not reading now, whether or not that has lasted into an alert."""
    watch, of_extremes = pack.watch, pack.cell_count == EXTREMES_ONLY
    limits = rules.safety_of(pack.profile_name(rules))
    since_s = watch.clock.clock_s - limits.blind_after_s / (1 if of_extremes else 3)
    cells = (watch.extremes if of_extremes else watch.cells).sight
    groups = (cells, False, "cell voltages"), (watch.probes, True, "temperatures")
    found = ["Some cells are ignored, as configured."] if cells.ignored else []
    for sight, gaps_are_usual, name in groups:
        if sight.never_read.all():
            found.append(f"No {name} are being read.")
        elif ((sight.seen_s <= since_s) & ~sight.unused(gaps_are_usual)).any():
            found.append(f"Some {name} are not being read.")
    if pack.review.voltages.sums[0] >= limits.blind_after_s:
        idle_a = rules.bounds(pack.profile_name(rules)).idle_a(limits)
        still_s, charge, _ = pack.review.voltages.sums
        if abs(charge) > idle_a * still_s:
            found.append("The cell voltages have stopped changing under load.")
    return found
