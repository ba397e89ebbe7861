"""What the workshop's records do to a pack. Each is taken in at its own place among the frames."""

from packwatch.health import engine
from packwatch.health.alert import Alert, AlertType
from packwatch.health.history import with_test, without_past
from packwatch.health.intake.frames import advance
from packwatch.health.pack import Pack
from packwatch.health.records import Record
from packwatch.health.rules import Rules
from packwatch.health.watch.terms import cells_among
from packwatch.telemetry.readings import EXTREMES_ONLY, is_untimed, row_time_ms

_CURED_BY_BALANCING: tuple[AlertType, ...] = ("imbalance", "low_eue", "cell_outlier")


def advance_with_records(pack: Pack, rows: list[bytes], cell_count: int, rules: Rules) -> None:
    """As `advance`, with the records that fall among these frames."""
    start = 0
    for entry in pack.logbook.waiting:
        due_ms = round(1000 * entry.after_s)
        while not pack.window.newest or row_time_ms(pack.window.newest) < due_ms:
            if start == len(rows):
                return
            reaching = (i for i in range(start, len(rows)) if _reaches(rows[i], due_ms))
            end = next(reaching, len(rows) - 1) + 1
            advance(pack, rows[start:end], cell_count, rules)
            start = end
        engine.settle(pack, rules)
        pack.logbook.applied.append(entry.record.id)
        try:
            _apply(entry.record, pack, rules)
        except Exception as error:  # as with a window, the pack must go on being watched
            pack.progress.errors.append(error)
    if rows[start:]:
        advance(pack, rows[start:], cell_count, rules)


def resolve_all(pack: Pack, at_s: float) -> None:
    for key in list(pack.alerts.firing):
        pack.watch.cases.close(key)
        pack.alerts.resolve(key, at_s)


def _reaches(row: bytes, time_ms: int) -> bool:
    return row_time_ms(row) >= time_ms and not is_untimed(row)


def _apply(record: Record, pack: Pack, rules: Rules) -> None:
    at_s = record.at.timestamp()
    if record.kind in ("retired", "reinstated"):
        moves = [r for r in pack.logbook.records() if r.kind in ("retired", "reinstated")]
        last = [move for move in moves if move.id in pack.logbook.applied][-1]
        pack.alerts.retired = last.kind == "retired"
        if pack.alerts.retired:
            resolve_all(pack, at_s)
    elif record.capacity_ah:
        pack.memory.history = with_test(pack.memory.history, record.capacity_ah, at_s)
        engine.alert(pack, engine.reconsider(pack, rules.of(pack.profile_name(rules)), pack.firing))
    elif record.kind != "note":
        _repair(record, pack, rules)
    pack.progress.needs_refit = True


def _repair(record: Record, pack: Pack, rules: Rules) -> None:
    """Its alerts resolve, unless frames from after the work show the fault too."""
    at_s, book, cases = record.at.timestamp(), pack.alerts, pack.watch.cases
    mended = {key for key, alert in book.firing.items() if _is_mended(alert, record, pack)}
    for key in sorted(mended & cases.open.keys()):
        if cases.open[key].last_s <= at_s:
            for cell in cells_among(list(cases.open[key].sound)):
                pack.watch.cells.voltages.trails.open.pop(cell - 1, None)
            cases.close(key)
            book.resolve(key, at_s)
            pack.watch.same_signatures = 0
    own, firing, memory = rules.of(pack.profile_name(rules)), pack.firing - mended, pack.memory
    visit = pack.logbook.enter_repair(record, memory.history, own, firing)
    balanced = record.kind == "balanced"
    memory.history = without_past(memory.history, record.cells, at_s, balanced=balanced)
    findings = engine.after_repair(pack, own, firing)
    pack.logbook.measure_repair(visit, memory.history, own, pack.window.newest_s)
    holding = {finding.key for finding in findings or ()}
    for key in sorted(mended - holding - cases.open.keys()):
        book.resolve(key, at_s)
    engine.alert(pack, findings)


def _is_mended(alert: Alert, record: Record, pack: Pack) -> bool:
    if record.kind == "balanced" or pack.cell_count == EXTREMES_ONLY:
        return alert.type in _CURED_BY_BALANCING
    return bool(alert.cells) and set(alert.cells) <= set(record.cells)
