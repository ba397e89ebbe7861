"""The quick reader must accept, reject and read exactly what the pydantic model does."""

import json

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from packwatch.stream.batch import Batch
from packwatch.telemetry.block import FlatFrame
from packwatch.telemetry.formats.decoder import Decoder, make_decoder
from packwatch.telemetry.formats.plain import read_plain
from packwatch.telemetry.formats.settings import FormatSettings
from packwatch.telemetry.frame import Frame
from packwatch.telemetry.limits import MAX_CELLS, MAX_ID_LENGTH, MAX_PROBES, MAX_RECORD_BYTES

NOW_S = 1_772_433_010.0
QUICK = make_decoder(FormatSettings(), None)
MODEL_ALONE = Decoder(QUICK.decode)
PLAIN = b'"pack_id":"bus","timestamp":1772433010,"cell_voltages_v":[3.912,null,4]'


def as_json(values):
    return values.map(lambda value: json.dumps(value).encode())


NUMBERS = (
    as_json(st.floats() | st.integers() | st.integers(-(10**30), 10**30))
    | st.decimals(0, 5, places=25).map(lambda number: str(number).encode())
    | st.sampled_from(b"null -0 -0.0 1e999 1E-999 5e-324 01 1. .5 +1 true".split())
)
TIMES = as_json(
    st.floats(1e9, 1.8e9)
    | st.integers(10**12, 18 * 10**11)
    | st.datetimes().map(str)
    | st.sampled_from(["2026-03-02T06:30:10.5+01:00", "1772433010", "nan", "inf"])
)
TEXTS = as_json(st.text(max_size=4)) | st.sampled_from(
    [b'"\\ud800"', b'"\xff"', b'"\xed\xa0\x80"', b'"\t"', b'"\\u0000"', '"é"'.encode()]
)
LISTS = st.lists(NUMBERS, max_size=4).map(lambda items: b"[" + b",".join(items) + b"]")
FITTING = {"timestamp": TIMES, "cell_voltages_v": LISTS, "temperatures_c": LISTS}
FITTING |= dict.fromkeys(("pack_id", "profile", "vehicle_id", "fleet"), TEXTS)


@st.composite
def records(draw):
    """A plain frame, with keys added or given again, and now and then one byte changed."""
    record = b"{" + PLAIN
    for key in draw(st.lists(st.sampled_from([*Frame.model_fields, "other"]), max_size=3)):
        fits = draw(st.integers(0, 5))
        value = FITTING.get(key, NUMBERS) if fits else NUMBERS | TIMES | TEXTS | LISTS
        record += b',"%s":%s' % (key.encode(), draw(value))
    record += b"}"
    if draw(st.integers(0, 5)) == 5:
        at = draw(st.integers(0, len(record)))
        record = record[:at] + draw(st.binary(max_size=1)) + record[at + 1 :]
    return record


def with_key(key, value):
    return b'{%s,"%s":%s}' % (PLAIN, key.encode(), json.dumps(value, ensure_ascii=False).encode())


def decoded(decoder, record):
    """Adding zero makes one of both zeros, as packing a frame does."""
    batch = Batch()
    batch.decode(decoder, [record], [None], NOW_S)
    return [
        item._replace(numbers=[repr(x + 0.0) for x in memoryview(item.numbers).cast("d")])
        if isinstance(item, FlatFrame)
        else item
        for item in batch.items
    ]


@settings(max_examples=600, derandomize=True, deadline=None)
@given(records())
@example(with_key("pack_id", "é" * MAX_ID_LENGTH))
@example(with_key("pack_id", "é" * (MAX_ID_LENGTH + 1)))
@example(with_key("fleet", "x" * (MAX_ID_LENGTH + 1)))
@example(with_key("cell_voltages_v", [3] * (MAX_CELLS + 1)))
@example(with_key("temperatures_c", [3] * (MAX_PROBES + 1)))
@example(with_key("timestamp", NOW_S + 86_401))
@example(b'{%s,"other":"\xff"}' % PLAIN)
@example(b"{%s}" % PLAIN + b" " * MAX_RECORD_BYTES)
def test_a_record_is_read_alike_with_and_without_the_quick_reader(record):
    assert decoded(QUICK, record) == decoded(MODEL_ALONE, record)


@pytest.mark.parametrize("key", Frame.model_fields)
def test_no_key_of_the_model_sends_a_frame_the_slow_way(key):
    values = {"timestamp": "2026-03-02T06:30:10Z", "cell_voltages_v": [3.9], "pack_id": "p"}
    assert read_plain(with_key(key, values.get(key)), 0, NOW_S)
