import copy
import dataclasses
from functools import cache

import pytest

from packwatch.health.cells.fit import PackFit
from packwatch.health.intake.frames import advance
from packwatch.health.memory.window import MAX_FRAMES
from packwatch.health.pack import Pack
from packwatch.health.rules import Rules
from packwatch.simulate.pack import simulate_pack
from packwatch.simulate.spec import Fault, PackSpec, Sensors
from packwatch.store.codec import decode, encode
from packwatch.store.sealing import Sealed, sealed_class
from packwatch.telemetry.readings import split_rows
from tests.support.frames import comparable, final_report

SPEC = PackSpec(
    cell_count=8, sensors=Sensors(awake_from_s=0), faults=(Fault("low_capacity", 3, 0, 0.2),)
)
RULES = Rules(profiles={"default": SPEC.profile()})


@cache
def windows():
    """Some days, in which the frames of a few hours come late."""
    rows = [row for day in simulate_pack(SPEC, 5) for row in split_rows(day.readings.pack())]
    some = [rows[first : first + MAX_FRAMES] for first in range(0, len(rows), MAX_FRAMES)]
    return [*some[:60], *some[66:80], *some[60:66], *some[80:]]


@cache
def stored_all_along():
    pack = Pack.new("p")
    for rows in windows():
        advance(pack := decode(Pack, encode(pack)), rows, 8, RULES)
    return encode(pack)


def test_a_pack_that_is_stored_at_every_window_ends_like_one_that_never_is():
    pack = Pack.new("p")
    for rows in windows():
        advance(pack, rows, 8, RULES)
    report = comparable(final_report(decode(Pack, stored_all_along()), RULES))
    assert report == comparable(final_report(pack, RULES))
    assert [alert["type"] for alert in report["alerts"]] == ["low_capacity"]


def test_most_windows_open_nothing(monkeypatch):
    opened, open_seal = set(), Sealed._opened
    monkeypatch.setattr(Sealed, "_opened", lambda part: opened.add(number) or open_seal(part))
    pack = Pack.new("p")
    for number, rows in enumerate(windows()):  # noqa: B007
        advance(pack := decode(Pack, encode(pack)), rows, 8, RULES)
    assert 0 < len(opened & set(range(number - 71, number + 1))) < 72 / 2


def test_a_copy_of_a_sealed_part_is_a_plain_one_and_is_stored_as_changed():
    pack = decode(Pack, stored_all_along())
    history = pack.memory.history
    assert isinstance(history.fit, Sealed)
    assert type(copy.deepcopy(history.fit)) is PackFit

    changed = dataclasses.replace(history.fit, terms=history.fit.terms + 1)
    pack.memory.history = dataclasses.replace(history, fit=changed)
    assert (decode(Pack, encode(pack)).memory.history.fit.terms == changed.terms).all()


@pytest.mark.parametrize("options", [{}, {"frozen": True, "slots": True}])
def test_a_class_whose_fields_could_pass_the_seal_by_is_refused(options):
    with pytest.raises(TypeError, match="Part is sealed"):
        sealed_class(dataclasses.make_dataclass("Part", ["rows"], **options), ["rows"], dict)
