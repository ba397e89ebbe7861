"""Splitting a request's body into records, without holding it as parsed values."""

from contextlib import suppress

import numpy as np
from fastapi import HTTPException
from pydantic_core import from_json

from packwatch.telemetry.errors import Unreadable
from packwatch.telemetry.limits import (
    MAX_RECORD_BYTES,
    MAX_REQUEST_CONTAINERS,
    MAX_REQUEST_RECORDS,
    MAX_REQUEST_VALUES,
)
from packwatch.telemetry.nested import parse_json

_SCANNED_BYTES = 1 << 20
_DEPTH_STEP = np.zeros(256, np.int8)
_DEPTH_STEP[list(b"[{")], _DEPTH_STEP[list(b"]}")] = 1, -1
_TOO_MANY = f"the body is over the limit of {MAX_REQUEST_RECORDS} records"


def split_records(body: bytes) -> list[bytes]:
    """The records of a JSON array, of one object over any number of lines, or of JSON Lines."""
    body = body.removeprefix(b"\xef\xbb\xbf").strip()
    if not body:
        raise HTTPException(400, "the body is empty; send JSON Lines or an array of frames")
    if body.count(b",") > MAX_REQUEST_VALUES:
        raise HTTPException(413, f"the body is over the limit of {MAX_REQUEST_VALUES} values")
    if body.count(b"[") + body.count(b"{") > MAX_REQUEST_CONTAINERS:
        limit = f"{MAX_REQUEST_CONTAINERS} lists and objects"
        raise HTTPException(413, f"the body is over the limit of {limit}")
    lines = [line for line in body.split(b"\n", MAX_REQUEST_RECORDS) if line.strip()]
    if body.startswith(b"["):
        try:
            return _items(body)
        except ValueError as error:
            # JSON Lines may start with a bad record, but an array that was cut has no whole line.
            if body.endswith(b"]") or not any(map(_is_whole, lines)):
                raise HTTPException(400, f"the array is not valid JSON: {error}") from None
    elif not _is_whole(lines[0]):
        with suppress(Unreadable):
            parse_json(body)
            return [body]
    if len(lines) > MAX_REQUEST_RECORDS or b"\n" in lines[-1]:
        raise HTTPException(413, _TOO_MANY)
    return lines


def _is_whole(line: bytes) -> bool:
    return line.startswith(b"{") and line.rstrip().endswith(b"}")


def _items(array: bytes) -> list[bytes]:
    """Raises `ValueError` if it is no JSON. An item that is too long is left to be rejected."""
    ends = _item_ends(array)
    items = [array[start + 1 : end].strip() for start, end in zip([0, *ends], ends, strict=False)]
    if items == [b""]:
        return []
    for index, item in enumerate(items):
        try:
            if len(item) <= MAX_RECORD_BYTES:
                from_json(item)
        except ValueError as error:
            raise ValueError(f"item {index}: {error}") from None
    return items


def _item_ends(array: bytes) -> list[int]:
    """Where the commas between the outermost items are, and last the closing bracket."""
    codes = np.frombuffer(array.replace(b"\\\\", b"__").replace(b'\\"', b"__"), np.uint8)[:-1]
    ends: list[int] = []
    depth, in_text = 0, False
    for start in range(0, len(codes), _SCANNED_BYTES):
        some = codes[start : start + _SCANNED_BYTES]
        quoted = np.logical_xor.accumulate(some == ord('"')) ^ in_text
        depths = np.cumsum(_DEPTH_STEP[some] * ~quoted, dtype=np.int32) + depth
        if depths.min() < 1:
            raise ValueError("something follows its closing bracket")
        ends += (start + np.flatnonzero((some == ord(",")) & ~quoted & (depths == 1))).tolist()
        if len(ends) >= MAX_REQUEST_RECORDS:
            raise HTTPException(413, _TOO_MANY)
        depth, in_text = int(depths[-1]), bool(quoted[-1])
    if depth != 1 or in_text or not array.endswith(b"]"):
        raise ValueError("it ends early")
    return [*ends, len(codes)]
