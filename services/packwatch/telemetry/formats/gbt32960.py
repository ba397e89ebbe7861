"""GB/T 32960.3, the Chinese standard for remote monitoring of vehicles: its packets."""

import re
import struct
from datetime import datetime, timedelta, timezone
from functools import reduce
from operator import xor

from packwatch.telemetry.block import Labels
from packwatch.telemetry.errors import Unreadable
from packwatch.telemetry.formats.gbt32960_blocks import EDITIONS, Reader, Report, read_report
from packwatch.telemetry.formats.parts import LISTED, Kind, Part, Run, whole

_BEIJING = timezone(timedelta(hours=8))
_REPORTS = (0x02, 0x03)  # live, and re-sent from store
_COMMAND = 0xFE  # any other flag marks the platform's reply
_NOT_ENCRYPTED = 0x01
_HEX = re.compile(rb"\s*(23 ?23|24 ?24)[0-9a-fA-F\s]*")


def decode_gbt32960(record: bytes) -> list[Part]:
    """The packets of one record, binary or in hexadecimal. Logins and heartbeats give nothing."""
    if _HEX.fullmatch(record):
        try:
            record = bytes.fromhex(record.decode())
        except ValueError:
            raise Unreadable("GB/T 32960: an odd number of hexadecimal digits") from None
    packets = Reader(record, "packet")
    found = _packet(packets)
    while packets.has_more():
        found += _packet(packets)
    return found


def _packet(packets: Reader) -> list[Part]:
    if (edition := EDITIONS.get(packets.take(2))) is None:
        raise Unreadable("GB/T 32960: a packet must start with ## or $$")
    header = packets.take(22)
    command, flag, vin, encryption, length = struct.unpack(">BB17sBH", header)
    body = packets.take(length)
    if reduce(xor, header + body) != packets.byte():
        raise Unreadable("GB/T 32960: wrong check byte")
    if command not in _REPORTS or (flag != _COMMAND and length <= 6):
        return []
    if encryption != _NOT_ENCRYPTED:
        raise Unreadable(
            f"GB/T 32960: the data is encrypted (0x{encryption:02X}); decrypt it first"
        )
    name = vin.strip(b"\0 ").decode("latin-1")
    if not (name and name.isascii() and name.isprintable()):
        raise Unreadable("GB/T 32960: the VIN is not text")
    data = Reader(body, "report")
    year, month, day, hour, minute, second = data.numbers("6B")
    try:
        time_s = datetime(2000 + year, month, day, hour, minute, second, 0, _BEIJING).timestamp()
    except ValueError as error:
        raise Unreadable(f"GB/T 32960: the time is not valid ({error})") from None
    return _parts(read_report(data, edition), name, time_s)


def _parts(report: Report, vin: str, time_s: float) -> list[Part]:
    """Subsystem 1 is named after the vehicle, and any other `<VIN>-<number>`."""
    vehicle = {kind: whole([value]) for kind, value in report.vehicle.items()}

    def part(number: int, runs: dict[Kind, Run]) -> Part:
        if number in report.probes:
            runs["probes"] = report.probes[number]
        if "soc" in vehicle:
            runs["soc"] = vehicle["soc"]
        pack_id = vin if number <= 1 else f"{vin}-{number}"
        return Part(pack_id, time_s, runs, LISTED, labels=Labels(vehicle_id=vin))

    # The vehicle's current and extremes are its pack's only where there is no other pack.
    numbers = {number for number, _, _ in report.voltages}
    own = vehicle if max(numbers | report.probes.keys(), default=1) <= 1 else {}
    parts = []
    for number, cells, current_a in report.voltages:
        runs: dict[Kind, Run] = {"current": whole([current_a])}
        runs = runs | own if current_a is None else own | runs
        parts.append(part(number, runs | {"cells": cells}))
    others = [number for number in report.probes if number not in numbers]
    if own and not parts and not others:
        others = [1]
    return parts + [part(number, dict(own)) for number in others]
