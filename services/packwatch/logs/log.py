"""A log file of any kind, as blocks of frames."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from packwatch.logs.archive import Archive, Truncated, open_archive, stem
from packwatch.logs.columns.cells import NoCells
from packwatch.logs.columns.roles import is_for_another_layout
from packwatch.logs.known_layouts import messages_in, reshaped, sheets_in
from packwatch.logs.layout import Source
from packwatch.logs.names import FOREIGN_WORDS
from packwatch.logs.rows.table_log import TableLog
from packwatch.logs.rows.vehicles import SheetSpans
from packwatch.logs.sheet import Sheet
from packwatch.logs.times.time_order import Parts, oldest_first
from packwatch.telemetry.block import Block, Rejection
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.input_spec import InputSpec


@dataclass(frozen=True, slots=True)
class Chunk:
    """Some of a log's frames, and its rejected rows, whose positions are line numbers."""

    blocks: list[Block]
    rejected: list[Rejection]
    fraction: float  # of the file that has been read


@dataclass(frozen=True, slots=True)
class _Log:
    place: str
    parts: Parts
    assumptions: list[str]
    of_extremes: bool = False
    title: str | None = None


class LogFile:
    """Iterating reads the file in bounded memory, and raises `BadInput` if it cannot be used.

    A bad row is a rejection and never stops the file. `assumptions` says in sentences how the file
    was read; it is complete once iteration has ended. Every log in a zip or a workbook is read.
    """

    def __init__(self, path: Path, spec: InputSpec, now_s: float) -> None:
        self._path, self._spec, self._now_s = path, spec, now_s
        self.assumptions: list[str] = []

    def __iter__(self) -> Iterator[Chunk]:
        self.assumptions.clear()
        with open_archive(self._path) as archive:
            skipped: list[BadInput] = []
            frames, fraction, first_rejection = 0, 0.0, None
            for place, parts in self._logs(archive, skipped):
                for blocks, rejected in oldest_first(parts, self._say):
                    if place:
                        rejected = [replace(r, reason=f"{r.reason} (in {place})") for r in rejected]
                    frames += sum(len(block.pack_ids) for block in blocks)
                    first_rejection = first_rejection or next(iter(rejected), None)
                    fraction = max(fraction, archive.fraction())
                    yield Chunk(blocks, rejected, fraction)
            if not frames and first_rejection:
                where = f"line {first_rejection.position}: {first_rejection.reason}"
                raise BadInput(f"none of its rows can be used; {where}")
            if not frames:
                helpful = [problem for problem in skipped if "[input]" in str(problem)]
                raise next(iter(helpful + skipped), BadInput("it has no rows of data"))
            for problem in skipped:
                self._say(f"Skipped {str(problem).split('. ')[0].split('; ')[0]}.")

    def _logs(self, archive: Archive, skipped: list[BadInput]) -> Iterator[tuple[str, Parts]]:
        """Each log, with its place where the file holds several. Other content is skipped."""
        alone = len(archive.names) == 1
        for member_name in archive.names:
            place = "" if alone else member_name
            name = stem(self._path.name) if alone else _pack_name(member_name, archive.names)
            with ExitStack() as stack:
                try:
                    member = stack.enter_context(archive.open(member_name))
                    sheets = sheets_in(Source(member, self._spec, FOREIGN_WORDS))
                except BadInput as problem:
                    sheets = [problem]
                # A workbook may have a sheet of extremes beside the sheet of cells, which wins.
                logs = list(filter(None, (self._log(s, name, place, skipped) for s in sheets)))
                has_cells = not all(log.of_extremes for log in logs)
                spans = SheetSpans(name)
                for log in logs:
                    if log.of_extremes and has_cells:
                        skipped.append(_placed(log.place, BadInput("it has only the extremes")))
                    else:
                        self._say(*log.assumptions)
                        title = None if self._spec.pack_name else log.title
                        yield log.place, spans.checked(title, log.parts) if title else log.parts

    def _log(
        self, sheet: Sheet | BadInput, name: str, place: str, skipped: list[BadInput]
    ) -> _Log | None:
        if isinstance(sheet, BadInput):
            skipped.append(_placed(place, sheet))
            return None
        if sheet.title:
            place = f"{place} sheet {sheet.title!r}".strip()
        spec = self._spec
        if is_for_another_layout(sheet.head, spec):
            spec = InputSpec()
            self._say("[input] is not used: it names columns that Packwatch's own layout lacks.")
        if messages := messages_in(sheet, spec, self._now_s):
            return _Log(place, self._to_the_end(sheet, messages.parts), [messages.assumption])
        try:
            sheet = reshaped(sheet, spec)
            log = TableLog(sheet, spec, name, self._now_s)
        except BadInput as problem:
            # A table with cell voltages is a log, and to skip it would lose data.
            if not isinstance(problem, NoCells):
                raise _placed(place, problem) from None
            skipped.append(_placed(place, problem))
            return None
        parts = self._to_the_end(sheet, self._table_blocks(sheet, log))
        return _Log(place, parts, log.assumptions, log.of_extremes, sheet.title)

    def _table_blocks(self, sheet: Sheet, log: TableLog) -> Parts:
        count, first = 0, None
        for stretch in log.stretches():
            count += len(stretch.garbled)
            first = first or next(iter(stretch.garbled), None)
            yield [rows.block() for rows in stretch.rows], stretch.rejected
        if first:
            line, column, text = first
            self._say(
                f"Fields that are not numbers were read as missing: {count}, the first being "
                f"{text[:40]!r} in {sheet.head.names[column]!r} on line {line}."
            )

    def _to_the_end(self, sheet: Sheet, parts: Parts) -> Parts:
        """What lies before a damaged spot is kept, and the rest counts as one rejection."""
        last_line = 0
        try:
            for blocks, rejected in parts:
                ends = [block.positions[-1] for block in blocks] + [r.position for r in rejected]
                last_line = max([last_line, *ends])
                yield blocks, rejected
        except Truncated as problem:
            self._say(f"Nothing after line {last_line} was read: {problem}.")
            yield [], [Rejection(last_line + 1, str(problem))]
        self._say(*sheet.assumptions())

    def _say(self, *sentences: str) -> None:
        self.assumptions += [text for text in sentences if text not in self.assumptions]


def _placed(place: str, problem: BadInput) -> BadInput:
    return BadInput(f"{place}: {problem}") if place else problem


def _pack_name(member_name: str, member_names: list[str]) -> str:
    """A member's own name, with its folders where `bus1/log.csv` lies beside `bus2/log.csv`."""
    folder = member_name.rpartition("/")[0]
    name = stem(member_name)
    shared = any(
        stem(other) == name and not other.startswith(f"{folder}/") for other in member_names
    )
    return f"{folder}/{name}" if folder and shared else name
