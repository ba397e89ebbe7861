"""Bytes to lines of text, whatever the encoding and the line ends."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from operator import itemgetter

import numpy as np

from packwatch.logs.archive import Member
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.limits import MAX_RECORD_BYTES, MAX_SHEET_ROWS

# Stands in for a line that is over the limit. No other line holds a NUL.
OVERLONG = "\0"
OVERLONG_REASON = f"the line is over the limit of {MAX_RECORD_BYTES} bytes"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORD = re.compile(rb"[A-Za-z\x80-\xff][\x40-\x7e\x80-\xff]*")
_LINE_END = re.compile(r"\r\r*\n?")  # a pattern that begins with a literal is searched for quickly
_SHORTEST_ROW = 8  # characters: a time and a reading
_COST_OF_A_BAD_LINE = 10  # in blank ones
_WORDS_WEIGHED = 200
_SIGNS = "°µ²³±×Ω€–—‘’“”…·\xa0"
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")


def _latin(letters: str) -> str:
    # Accented letters come singly or in pairs, beside plain ones.
    accented = f"[{letters}]{{1,2}}"
    return f"(?:[ -~{_SIGNS}]|(?<=[A-Za-z]){accented}(?![{letters}])|{accented}(?=[A-Za-z]))+"


# What an ordinary word looks like in each code page, likeliest page first. Statistical detectors
# need sentences, and a log has only a few words. A pattern of bytes is matched before decoding.
_ORDINARY: dict[str, re.Pattern[str] | re.Pattern[bytes]] = {
    "cp1252": re.compile(_latin("À-ÏÑ-ÖØ-Üß-ïñ-öø-üŒœŠšŽž")),
    "gb18030": re.compile(rb"(?:[ -~]|[\xa1\xa3\xb0-\xd7][\xa1-\xfe])+"),
    "cp1251": re.compile(f"(?:[ -@\\[-`{_SIGNS}№]|[А-ЯЁІЇЄ]*[а-яёіїє]+|[А-ЯЁA-Z])+"),
    "cp932": re.compile(rb"(?:[ -~]|[\x81-\x83\x88-\x98][\x40-\xfc])+"),
    "cp1250": re.compile(_latin("Á-ÖÚ-Ýß-öú-ýĂ-ž")),
    "cp949": re.compile(rb"(?:[ -~]|[\xa1\xa3\xb0-\xc8][\xa1-\xfe])+"),
}


class Text:
    """A member as text. `expected` are words that the right code page would bring out."""

    def __init__(self, member: Member, encoding: str | None, expected: Iterable[str] = ()) -> None:
        self._member, self._encoding = member, encoding
        self._expected = [word for word in expected if not word.isascii()]
        self._code_page: str | None = None

    def assumptions(self) -> list[str]:
        if self._code_page is None:
            return []
        return [f"Text: not UTF-8, so read as {self._code_page}; set encoding if names look wrong."]

    def pieces(self) -> Iterator[str]:
        """The text in pieces of bounded size, with `\\n` line ends."""
        held = ""
        for piece in self._decoded():
            piece, held = held + piece, ""
            if "\r" in piece:
                whole = piece.rstrip("\r")
                held = piece[len(whole) :][:1]
                piece = _LINE_END.sub("\n", whole)
            for junk in "\0\ufeff\x1a":
                if junk in piece:  # far quicker than `replace` is to find nothing
                    piece = piece.replace(junk, "")
            yield piece

    def runs(self) -> Iterator[tuple[int, str]]:
        """Runs of whole lines, each ending in `\\n`, with the number of their first line."""
        line, held, idle = 1, "", 0
        for piece in self.pieces():
            if (idle := idle + _idle_lines(piece)) > MAX_SHEET_ROWS:
                raise BadInput("it is mostly lines that are blank or too short to be rows")
            start, newline, rest = piece.partition("\n")
            overlong = held == OVERLONG or len(held) + len(start) > MAX_RECORD_BYTES
            held = OVERLONG if overlong else held + start
            if newline:
                end = rest.rfind("\n") + 1
                run, held = f"{held}\n{rest[:end]}", rest[end:]
                yield line, run
                line += count_lines(run)
        if held:
            yield line, held + "\n"

    def lines(self) -> Iterator[tuple[int, str]]:
        """Each line that is not blank, stripped, with its number."""
        for first, run in self.runs():
            if not run.isspace():
                yield from filter(itemgetter(1), enumerate(map(str.strip, run.split("\n")), first))

    def _decoded(self) -> Iterator[str]:
        pieces = self._member.pieces()
        first = next(pieces)
        encoding = _marked(first) or self._encoding or _wide(first)
        if encoding:
            yield from codecs.iterdecode(chain([first], pieces), encoding, "replace")
            return
        if len(_CONTROL.findall(first[:4096])) > max(len(first[:4096]) // 50, 2):
            raise BadInput("it is not text, xlsx or Parquet")
        held = b""
        for piece in chain([first.removeprefix(codecs.BOM_UTF8)], pieces):
            piece = held + piece
            # Neither byte is ever part of a longer character.
            end = (piece.rfind(b"\n") + 1) or (piece.rfind(b",") + 1) or len(piece)
            held = piece[end:]
            yield self._decode(piece[:end])
        yield self._decode(held)

    def _decode(self, data: bytes) -> str:
        try:
            return data.decode()
        except UnicodeDecodeError:
            words = [word for word in dict.fromkeys(_WORD.findall(data)) if not word.isascii()]
        foreign = [word for word in words if not _is_utf8(word)]
        self._code_page = self._code_page or self._likeliest(foreign[:_WORDS_WEIGHED])
        if self._code_page is None:
            return data.decode(errors="replace")
        if 2 * len(foreign) > len(words):
            return data.decode(self._code_page, "replace")
        page = self._code_page
        mended = _WORD.sub(
            lambda word: word[0] if _is_utf8(word[0]) else word[0].decode(page, "replace").encode(),
            data,
        )
        return mended.decode(errors="replace")

    def _likeliest(self, words: list[bytes]) -> str | None:
        """The code page in which most words are ordinary, if at least half of them are."""

        def score(page: str) -> int:
            pattern, decoded = _ORDINARY[page], [word.decode(page, "replace") for word in words]
            if any(expected in word for word in decoded for expected in self._expected):
                return len(words) + 1
            subjects = words if isinstance(pattern.pattern, bytes) else decoded
            return sum(bool(pattern.fullmatch(word)) for word in subjects)  # type: ignore[arg-type]

        best = max(_ORDINARY, key=score)
        return best if 2 * score(best) >= len(words) else None


def count_lines(text: str) -> int:
    """Its line ends, many times faster than `str.count` finds them."""
    return int(np.count_nonzero(np.frombuffer(text.encode(errors="replace"), np.uint8) == 10))


def _idle_lines(piece: str) -> int:
    """How many more lines it has than rows would make, weighted by what they cost to pass over."""
    lines = count_lines(piece)
    if (excess := lines - len(piece) // _SHORTEST_ROW) <= 0:
        return 0
    is_blank = len(piece.strip(",; \t\n").split(None, lines // 2)) <= lines // 2
    return excess if is_blank else excess * _COST_OF_A_BAD_LINE


def _marked(start: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if start.startswith(mark)), None)


def _wide(start: bytes) -> str | None:
    """UTF-16 without a mark shows in the zero half of each ASCII character."""
    even, odd = start[:4096:2], start[1:4096:2]
    if 2 * odd.count(0) > len(odd) > 4 * even.count(0):
        return "utf-16-le"
    return "utf-16-be" if 2 * even.count(0) > len(even) > 4 * odd.count(0) else None


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True
