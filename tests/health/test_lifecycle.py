from dataclasses import replace

from packwatch.health.alert import Finding
from packwatch.health.alerting.book import KEPT_RESOLVED, AlertBook

WEAK = Finding("low_capacity", "warning", (3,), "Weak.", "Replace it.", subject="cell 3")
AT_S = 1.7e9


def test_an_alert_is_told_when_raised_when_graver_and_when_resolved():
    book = AlertBook("p")
    for second, severity in enumerate(["warning", "warning", "critical", "warning"]):
        book.hold(replace(WEAK, severity=severity), AT_S + second)
    book.resolve(WEAK.key, AT_S + 9)
    events = book.take_events()
    assert [(event.type, event.data.severity) for event in events] == [
        ("alert.firing", "warning"),
        ("alert.firing", "critical"),
        ("alert.resolved", "critical"),
    ]
    assert {(event.data.id, event.data.started_at.timestamp()) for event in events} == {
        (events[0].data.id, AT_S)
    }


def test_ids_are_the_same_on_replay_and_differ_between_packs_and_episodes():
    def ids(pack_id):
        book = AlertBook(pack_id)
        for time_s in (AT_S, AT_S, AT_S + 1):
            book.hold(WEAK, time_s)
            book.resolve(WEAK.key, time_s)
        return [alert.id for alert in book.all()]

    assert ids("p") == ids("p")
    assert len({*ids("p"), *ids("q")}) == 6


def test_an_acknowledgement_lasts_until_the_alert_gets_graver():
    book = AlertBook("p")
    book.hold(WEAK, AT_S)
    assert book.acknowledge("no such id", "depot", AT_S) is None
    book.acknowledge(book.all()[0].id, "depot", AT_S + 1)
    book.hold(WEAK, AT_S + 2)
    assert book.all()[0].acknowledged_by == "depot"
    book.hold(replace(WEAK, severity="critical"), AT_S + 3)
    assert book.all()[0].acknowledged_at is None


def test_only_the_newest_resolved_alerts_are_kept():
    book = AlertBook("p")
    for second in range(KEPT_RESOLVED + 5):
        book.hold(WEAK, AT_S + second)
        book.resolve(WEAK.key, AT_S + second)
    book.forget_old()
    assert [a.started_at.timestamp() - AT_S for a in book.all()] == [*range(5, KEPT_RESOLVED + 5)]
