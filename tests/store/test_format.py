"""The declared format: a change in `health` either keeps what is stored, or is refused."""

import dataclasses
import typing
from operator import attrgetter

import msgpack
import numpy as np
import pytest

from packwatch.health.figures.capacity_log import CapacityLog
from packwatch.health.memory.window import Window
from packwatch.health.pack import Pack, Tally
from packwatch.health.watch.slide import Sag
from packwatch.health.watch.slide import Slide as ReleasedSlide
from packwatch.health.watch.thermal import Thermal
from packwatch.store.codec import Codec, UnknownFormat, decode, encode
from packwatch.store.format import PARTS, VERSION
from tests.store.released_state import FOLDER, load, stored_names
from tests.support.frames import run_engine
from tests.support.incidents import RULES

SLIDE = ReleasedSlide({3: Sag(0.2, 40.0, 0.001)}, np.array([21.0, 22.5]), 7.0, np.array([0.5, 9]))
FIELDS = typing.get_type_hints(ReleasedSlide)


def codec_for(kind, fields):
    return Codec({"slide": (kind, fields), "sag": PARTS["sag"]})


def renamed_slide():
    """`Slide` under another name, with `base_c` renamed and its fields in reverse order."""
    fields = [("start_c" if name == "base_c" else name, hint) for name, hint in FIELDS.items()]
    return dataclasses.make_dataclass("Creep", reversed(fields))


def test_a_renamed_class_and_field_read_and_write_the_same_bytes():
    creep = renamed_slide()
    codec = codec_for(creep, PARTS["slide"][1].replace("base_c", "base_c:start_c"))
    read = codec.decode(creep, encode(SLIDE))
    assert (read.start_c.tolist(), read.sags, read.base_s) == ([21, 22.5], SLIDE.sags, 7)
    assert codec.encode(read) == encode(SLIDE)


def test_a_rename_that_is_not_declared_is_refused_before_anything_is_read():
    with pytest.raises(TypeError, match=r"Creep .*base_c.*start_c"):
        codec_for(renamed_slide(), PARTS["slide"][1])


def test_a_stored_field_that_is_no_longer_declared_is_not_dropped_in_silence():
    shrunk = dataclasses.make_dataclass("Slide", list(FIELDS.items())[:-1])
    with pytest.raises(UnknownFormat, match="after base_s"):
        codec_for(shrunk, "sags base_c base_s").decode(shrunk, encode(SLIDE))


def test_nor_is_a_name_that_an_earlier_format_stored():
    renamed = PARTS | {"tally": (Tally, PARTS["tally"][1].replace("accepted ", "taken:accepted "))}
    with pytest.raises(UnknownFormat, match="accepted"):
        Codec(renamed).decode(Pack, load(FOLDER / "v1.event.state.gz")["state"])


def test_a_class_that_is_stored_but_not_declared_is_refused():
    with pytest.raises(TypeError, match="Sag is stored"):
        Codec({"slide": PARTS["slide"]})


def test_an_added_field_takes_its_default():
    grown = dataclasses.make_dataclass("Slide", [*FIELDS.items(), ("rounds", int, 5)])
    read = codec_for(grown, PARTS["slide"][1] + " rounds").decode(grown, encode(SLIDE))
    assert (read.base_s, read.rounds) == (7, 5)


def test_a_later_format_is_refused():
    with pytest.raises(UnknownFormat, match=f"stored format {VERSION + 1}"):
        decode(Pack, msgpack.packb([VERSION + 1, b""]))


def test_every_name_since_format_2_is_still_stored_in_its_place():
    now = stored_names()
    assert list(FOLDER.glob(f"v{VERSION}.*.msgpack.gz"))
    for path in FOLDER.glob(f"v[2-{VERSION}].*.msgpack.gz"):
        then = load(path)["names"]
        assert {key: now["parts"][key][: len(n)] for key, n in then["parts"].items()} == then[
            "parts"
        ]
        assert set(then["documents"]) - set(now["documents"]) == set()


def test_a_pack_that_format_1_left_in_a_thermal_event_goes_on_with_its_alert():
    released = load(FOLDER / "v1.event.state.gz")
    packs, later = {"p": decode(Pack, released["state"])}, released["later"]
    (alert,) = packs["p"].alerts.firing.values()
    assert alert.type == "thermal_event"

    assert run_engine(later[:46], RULES, packs=packs)["p"].alerts.events == []
    told = run_engine(later[46:], RULES, packs=packs)["p"].alerts.events
    assert [(e.type, e.data.id) for e in told if e.data.type == alert.type] == [
        ("alert.resolved", alert.id)
    ]


@pytest.mark.parametrize("sizes", [[], [40] * 3, [40] * 50, [40] * 30 + [42] * 30])
def test_waiting_frames_come_back_bit_for_bit(sizes):
    rows = list(map(np.random.default_rng(0).bytes, sizes))
    assert decode(Window, encode(Window(rows))).rows == rows


@pytest.mark.parametrize("rows", [1, 2, 9, 300])
def test_a_sealed_table_comes_back_bit_for_bit(rows):
    rng = np.random.default_rng(rows)
    table = rng.normal(0, 0.002, (rows, 7)).cumsum(axis=0).astype(np.float16)
    table[rng.random(table.shape) < 0.05] = np.nan
    read = decode(CapacityLog, encode(CapacityLog(deviation=table)))
    assert read.deviation.tobytes() == table.tobytes()


@pytest.mark.parametrize("seed", range(20))
def test_arrays_come_back_bit_for_bit_and_can_be_changed(seed):
    rng = np.random.default_rng(seed)

    def noise():
        dtype = np.dtype(rng.choice(["f2", "f2", "i2", "f4", "f8", "i8", "u1"]))
        shape = rng.integers(0, 40, rng.integers(1, 3))
        if stack := rng.random() < 0.3:
            shape = np.array([3, 3, shape[0]])
        array = np.frombuffer(rng.bytes(shape.prod() * dtype.itemsize), dtype).reshape(shape).T
        symmetric = stack and rng.random() < 0.7
        return np.where(np.tri(3, dtype=bool), array, array.mT) if symmetric else array

    sent = Thermal(noise(), noise(), slide=ReleasedSlide({}, noise(), 0.0, noise()))
    read = decode(Thermal, encode(sent))
    for get in map(attrgetter, ("cells_v", "temps_c", "slide.base_c", "slide.gain_c")):
        ours, theirs = get(read), get(sent)
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        assert ours.tobytes() == theirs.tobytes()
        ours[...] = 0
