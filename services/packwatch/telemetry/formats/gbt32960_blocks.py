"""The blocks of a GB/T 32960.3 report, in the editions of 2016 and 2025.

The text of the 2025 edition was not at hand. Its layout and units were compared among the public
implementations beidouchangxi/rtm_con, baichangda/MyFramework, GreenTea-hub/moon32960 and
sunsky74/gb32960 on GitHub. All four give cells in mV and a pack's current from -3000 A. One other
gives cells in steps of 0.01 V, and one version of the second gives the vehicle's current from
-1000 A; neither is followed. The vehicle's current is used only where the pack's is marked invalid.
A maker's own block is stepped over by its length; if that is wrong, what came before is kept.
"""

import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

from packwatch.telemetry.errors import Unreadable
from packwatch.telemetry.formats.parts import Kind, Run, whole

_MAKERS_OWN = range(0x80, 0xFF)
# From these up a value means "abnormal" or "invalid", and must not be scaled.
_BAD_BYTE, _BAD_WORD = 0xFE, 0xFFFE


class Reader:
    def __init__(self, data: bytes, what: str) -> None:
        self._data, self._at, self._what = data, 0, what

    def has_more(self) -> bool:
        return self._at < len(self._data)

    def take(self, count: int) -> bytes:
        self._at += count
        if self._at > len(self._data):
            raise Unreadable(f"GB/T 32960: the {self._what} ends early")
        return self._data[self._at - count : self._at]

    def numbers(self, layout: str) -> tuple[int, ...]:
        return struct.unpack(">" + layout, self.take(struct.calcsize(">" + layout)))

    def byte(self) -> int:
        return self.take(1)[0]

    def count(self) -> int:
        """A number of entries, of which none follow when it is marked abnormal or invalid."""
        count = self.byte()
        return count if count < _BAD_BYTE else 0

    def long_count(self) -> int:
        """The same, in two bytes."""
        (count,) = self.numbers("H")
        return count if count < _BAD_WORD else 0


@dataclass(slots=True)
class Report:
    vehicle: dict[Kind, float | None] = field(default_factory=dict)
    voltages: list[tuple[int, Run, float | None]] = field(default_factory=list)  # with the current
    probes: dict[int, Run] = field(default_factory=dict)

    def has_voltages(self) -> bool:
        return bool(self.voltages) or "cell_max" in self.vehicle


Block = Callable[[Reader, Report], object]
Edition = Mapping[int, Block]


def read_report(data: Reader, edition: Edition) -> Report:
    """The blocks that follow a report's time. Raises `Unreadable`.

    Makers append blocks of their own, and not all state a length as the standard asks. Once the
    voltages are read, such a tail costs only what lies behind it.
    """
    report, in_tail = Report(), False
    while data.has_more():
        block = data.byte()
        in_tail |= block not in edition
        try:
            if block in edition:
                edition[block](data, report)
            elif block in _MAKERS_OWN:
                data.take(*data.numbers("H"))
            else:
                raise Unreadable(f"GB/T 32960: unknown block 0x{block:02X} before the voltages")
        except Unreadable:
            if in_tail and report.has_voltages():
                break
            raise
        # After a wrong length, a maker's bytes could pass for readings.
        if in_tail and report.voltages and report.probes:
            break
    return report


def _volts(millivolts: int) -> float | None:
    return millivolts / 1000 if millivolts < _BAD_WORD else None


def _celsius(raw: int) -> float | None:
    return raw - 40.0 if raw < _BAD_BYTE else None


def _amperes(raw: int, offset_a: int) -> float | None:
    return (raw - 10 * offset_a) / 10 if raw < _BAD_WORD else None


def _vehicle(data: Reader, report: Report, *, offset_a: int, spare: int) -> None:
    pack_v, current, soc = data.numbers(f"9xHHB{spare}x")
    report.vehicle["pack_v"] = pack_v / 10 if pack_v < _BAD_WORD else None
    report.vehicle["current"] = _amperes(current, offset_a)
    report.vehicle["soc"] = float(soc) if soc < _BAD_BYTE else None


def _extremes(data: Reader, report: Report) -> None:
    max_mv, min_mv, hottest, coldest = data.numbers("2xH2xH2xB2xB")
    report.vehicle["cell_max"], report.vehicle["cell_min"] = _volts(max_mv), _volts(min_mv)
    report.vehicle["probe_max"], report.vehicle["probe_min"] = _celsius(hottest), _celsius(coldest)


def _cells_2016(data: Reader, report: Report) -> None:
    for _ in range(data.count()):
        number, current, total, first, count = data.numbers("B2xHHHB")
        if volts := list(map(_volts, data.numbers(f"{count}H"))):
            # Some terminals count from 0, which can only be their first cell.
            run = Run(volts, max(first - 1, 0), total)
            report.voltages.append((number, run, _amperes(current, 1000)))


def _cells_2025(data: Reader, report: Report) -> None:
    for _ in range(data.count()):
        number, current = data.numbers("B2xH")
        if volts := list(map(_volts, data.numbers(f"{data.long_count()}H"))):
            report.voltages.append((number, whole(volts), _amperes(current, 3000)))


def _probes(data: Reader, report: Report) -> None:
    for _ in range(data.count()):
        number = data.byte()
        report.probes[number] = whole(list(map(_celsius, data.take(data.long_count()))))


def _alarms(data: Reader, _: Report, *, code_bytes: tuple[int, ...]) -> None:
    data.take(5)
    for size in code_bytes:
        data.take(size * data.count())


def _stacks(data: Reader, _: Report) -> None:
    for _stack in range(data.count()):
        _skipped(10, 1)(data, _)


def _skipped(fixed: int, *item_bytes: int, after: int = 0) -> Block:
    """Some bytes, then for each size a list with a two-byte count, and then some more."""

    def skip(data: Reader, _: Report) -> None:
        data.take(fixed)
        for size in item_bytes:
            data.take(size * data.long_count())
        data.take(after)

    return skip


EDITIONS: dict[bytes, Edition] = {
    b"##": {
        0x01: partial(_vehicle, offset_a=1000, spare=6),
        0x02: lambda data, _: data.take(12 * data.count()),  # motors
        0x03: _skipped(6, 1, after=10),  # fuel cell
        0x04: _skipped(5),  # engine
        0x05: _skipped(9),  # position
        0x06: _extremes,
        0x07: partial(_alarms, code_bytes=(4, 4, 4, 4)),
        0x08: _cells_2016,
        0x09: _probes,
    },
    b"$$": {
        0x01: partial(_vehicle, offset_a=3000, spare=4),
        0x02: lambda data, _: data.take(10 * data.count()),  # motors
        0x03: _skipped(12),  # fuel cell
        0x04: _skipped(2),  # engine
        0x05: _skipped(10),  # position
        0x06: partial(_alarms, code_bytes=(4, 4, 4, 4, 2)),
        0x07: _cells_2025,
        0x08: _probes,
        0x30: _stacks,  # of a fuel cell
        0x31: _skipped(5, 2, 1),  # supercapacitors
        0x32: _skipped(18),  # their extremes
        0xFF: _skipped(1, 1, 1),  # the signature
    },
}
