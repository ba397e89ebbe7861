from functools import reduce
from operator import xor

import pytest

from packwatch.telemetry.errors import Unreadable
from packwatch.telemetry.frame import Frame
from tests.support.encoders import as_gbt32960, gbt_packet, gbt_probes, gbt_vehicle, gbt_voltages
from tests.telemetry.formats.samples import START_S, frames_of, sample_frame, stored

FRAME = sample_frame()
READINGS = b"\x08\x01" + gbt_voltages(FRAME) + b"\x09\x01" + gbt_probes(FRAME)
(PACKET,) = as_gbt32960(FRAME)


@pytest.fixture
def decode(decoders):
    return lambda *records: frames_of(decoders["gbt32960"], records)


def same(decoded, *sent):
    return stored(decoded) == stored([Frame(**fields) for fields in sent])


def test_a_packet_spelt_out_byte_by_byte(decode):
    checked = bytes.fromhex(
        f"02 FE {b'LTEST000000000001'.hex()} 01 0036"
        "1A 03 02 0E 1E 00"  # 14:30 in Beijing
        "01 01 03 01 0000 00000000 0E10 28B9 51 01 00 03E7 00 00"  # 81%
        "08 01 01 0E10 28B9 0003 0001 03 0F48 FFFE FFFF"  # 42.5 A; 3.912 V, abnormal, invalid
        "09 01 01 0004 40 23 FE FF"  # 24 °C, -5 °C, abnormal, invalid
    )
    (frame,) = decode(b"##" + checked + bytes([reduce(xor, checked)]))
    assert (frame.pack_id, frame.timestamp) == ("LTEST000000000001", START_S)
    assert (frame.current_a, frame.soc_percent) == (42.5, 81)
    assert frame.cell_voltages_v == [3.912, None, None]
    assert frame.temperatures_c == [24, -5, None, None]


def test_split_frames_out_of_order_and_between_live_ones(decode):
    old, live = sample_frame(0, cells=420), sample_frame(9, cells=420)
    first, second, third = as_gbt32960(old)
    assert same(decode(third, first, *as_gbt32960(live), second), live, old)


def test_each_subsystem_is_a_pack_of_the_vehicle(decode):
    other = sample_frame(cells=6) | {"pack_id": "bus-017-2", "current_a": -3.0}
    voltages = b"\x08\x02" + gbt_voltages(FRAME) + gbt_voltages(other, subsystem=2)
    probes = b"\x09\x02" + gbt_probes(FRAME) + gbt_probes(other, subsystem=2)
    frames = decode(gbt_packet("bus-017", START_S, gbt_vehicle(FRAME) + voltages + probes))
    assert same(frames, FRAME, other)
    assert {frame.vehicle_id for frame in frames} == {"bus-017"}


def test_the_other_blocks_of_a_re_sent_report_are_stepped_over(decode):
    others = [
        b"\x02\x02" + bytes(24),
        b"\x03" + bytes(6) + b"\x00\x02" + bytes(12),
        b"\x04" + bytes(5) + b"\x05" + bytes(9) + b"\x06" + bytes(14),
        b"\x07" + bytes(5) + b"\x01" + bytes(4) + b"\x00\xff\x00",
        b"\x80\x00\x03abc",
    ]
    blocks = gbt_vehicle(FRAME) + b"".join(others) + READINGS + b"\x30unknown"
    assert same(decode(gbt_packet("bus-017", START_S, blocks, command=0x03)), FRAME)


def test_a_record_may_be_hexadecimal_or_hold_several_packets(decode):
    login = gbt_packet("bus-017", START_S, bytes(24), command=0x01)
    assert decode(login) == []
    assert same(decode(PACKET.hex(" ").upper().encode()), FRAME)
    assert same(decode(login + PACKET + as_gbt32960(sample_frame(1))[0]), FRAME, sample_frame(1))


@pytest.mark.parametrize(
    "tail",
    [
        b"\x80\x31\x02\x07",
        b"\x81",
        b"\x80\x00\x01a\x08\x05",
        b"\x80\x00\x00\x09\x01\x01\x00\x01\xf0",
    ],
)
def test_a_makers_tail_that_breaks_the_length_rule_costs_nothing(decode, tail):
    assert same(decode(gbt_packet("bus-017", START_S, gbt_vehicle(FRAME) + READINGS + tail)), FRAME)


def test_a_report_of_2025_spelt_out_byte_by_byte(decode):
    blocks = bytes.fromhex(
        "01 01 03 01 0000 00000000 0E10 76D9 51 01 00 03E7"  # 81%
        "02 01 01 01 40 7D00 00030D40 40"  # a motor
        "03 0000 00 0000 00 0000 00 00 00 00  04 0000  05 00 01 00000000 00000000"
        "06 00 00000000 01 00000001 00 00 00 01 0101"  # alarms
        "30 01 01 0000 0000 0000 0000 00 0002 4040"  # a fuel-cell stack
        "31 01 0000 0000 0001 0A00 0001 40  32 000000000000000000000000000000000000"
        "07 01 01 0E10 76D9 0003 0F48 FFFE 0F4B"  # 42.5 A; 3.912 V, abnormal, 3.915 V
        "08 01 01 0002 40 23"  # 24 °C, -5 °C
        "FF 01 0002 AAAA 0002 BBBB"  # the signature
    )
    packet = b"$$" + gbt_packet("bus-017", START_S, blocks)[2:]
    sent = FRAME | {"cell_voltages_v": [3.912, None, 3.915], "temperatures_c": [24, -5]}
    assert same(decode(packet), sent)
    assert same(decode(packet.hex().encode()), sent)


@pytest.mark.parametrize(
    ("record", "reason"),
    [
        (PACKET[:-1] + bytes([PACKET[-1] ^ 1]), "wrong check byte"),
        (PACKET[:-5], "the packet ends early"),
        (b"%%" + PACKET[2:], "must start with"),
        (gbt_packet("bus-017", START_S, READINGS[:-1]), "the report ends early"),
        (gbt_packet("bus-017", START_S, READINGS, encryption=0x03), "encrypted"),
        (gbt_packet("bus-017", START_S, b"\x30" + READINGS), "unknown block 0x30"),
        (gbt_packet("", START_S, READINGS), "VIN is not text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_packet_is_refused_with_its_cause(decode, record, reason):
    with pytest.raises(Unreadable, match=reason):
        decode(record)
