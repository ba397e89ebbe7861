"""One table as a log: settling its conventions, saying what they are, and reading it."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from packwatch.logs import names
from packwatch.logs.archive import Truncated
from packwatch.logs.columns.cells import OWN_VOLTAGES, describe_cells
from packwatch.logs.columns.channels import Channels
from packwatch.logs.columns.probes import settle_probes
from packwatch.logs.columns.roles import find_roles
from packwatch.logs.columns.times import Style
from packwatch.logs.rows.evidence import ProbeEvidence, SignEvidence
from packwatch.logs.rows.long_form import widened
from packwatch.logs.rows.sparse import gathered, in_time_order
from packwatch.logs.rows.stretch import Rows, Stretch, stretches
from packwatch.logs.rows.vehicles import vehicle_columns
from packwatch.logs.sheet import Sheet
from packwatch.logs.times.clock import Clock
from packwatch.logs.times.date_order import ORDER_NAMES, find_date_order, is_in_doubt
from packwatch.telemetry.input_spec import DateOrder, InputSpec
from packwatch.telemetry.numbers import BLANKS

# How far to look for evidence, at about a megabyte a stretch.
_STRETCHES_SURVEYED = 64


class TableLog:
    """Raises `BadInput` if the table is no log, or if it is ambiguous."""

    def __init__(self, sheet: Sheet, spec: InputSpec, name: str, now_s: float) -> None:
        self._sheet, self._spec, self._name, self._now_s = sheet, spec, name, now_s
        self._head, self._labels = sheet.head, names.labels_of(sheet.head)
        self._roles = find_roles(sheet.head, spec)
        self.of_extremes = self._roles.pack_v is not None
        self._order: DateOrder = spec.date_order or "ymd"
        self._settle_rows()
        time = self._settle_time()
        self.assumptions = [self._settle_pack(), time, self._describe_cells()]
        sign, probes = self._survey()
        self.assumptions += [self._settle_current(sign), self._settle_probes(probes)]
        if (soc := self._roles.soc).columns:
            scaled = f", times {soc.scale:g} to give percent" if soc.scale != 1 else ""
            self.assumptions.append(f"State of charge: {soc.described(self._head)}{scaled}.")
        if not self._head.named:
            self.assumptions.insert(0, "There is no header, so columns were told by their values.")

    def stretches(self, most: int | None = None) -> Iterator[Stretch]:
        """Read from the top. Raises `Truncated` at a damaged spot."""
        name = self._spec.pack_name or self._name
        read = stretches(self._sheet, self._roles, self._clock(), name, self._now_s)
        some: Iterator[Stretch] = islice(read, most)
        if self._head.by_signal:
            # The top of such a log holds one signal, so any part of it takes a reading of all.
            some = in_time_order(read)
        if self._roles.cell_number:
            return widened(some)
        return (
            gathered(some, self.of_extremes, self._head.on_change) if self._roles.sparse else some
        )

    def _clock(self) -> Clock:
        return Clock(self._roles.time, self._spec, self._order, self._head.decimal, self._name)

    def _texts(self, columns: tuple[int, ...]) -> Iterator[tuple[int, str]]:
        with suppress(Truncated):
            for batch in self._sheet.batches([], columns):
                joined = map(" ".join, zip(*batch.texts, strict=True))
                yield from zip(batch.lines, map(str.strip, joined), strict=True)

    def _quoted(self, *columns: int) -> str:
        return " and ".join(names.quoted(self._head.names[column]) for column in columns)

    def _settle_rows(self) -> None:
        """Whether a row is a frame. It is one module of many only if that number changes."""
        roles = self._roles
        if roles.cell_number and self._row_holds() == "module" and not self._spec.cell_number:
            numbers = (text for _, text in self._texts(tuple(roles.cell_number)))
            if not _varies(text for text in numbers if re.search(r"[0-9]", text)):
                roles = replace(roles, cell_number=[])
        self._roles = replace(roles, sparse=roles.sparse and not roles.cell_number)

    def _row_holds(self) -> str:
        cells = self._roles.cells
        return "module" if cells.listed or len(cells.columns) > 1 else "cell"

    def _settle_pack(self) -> str:
        roles = self._roles
        if self._spec.pack_name:
            self._roles = replace(roles, pack_id=None)
            return f"Pack: named {names.quoted(self._spec.pack_name)}, as given."
        if roles.pack_id is not None:
            return f"Packs: named by {self._quoted(roles.pack_id)}."
        if roles.vehicle_id is not None and self._spec.pack_id is None:
            vehicles = (text for _, text in self._texts((roles.vehicle_id,)) if _is_id(text))
            if _varies(vehicles):
                self._roles = replace(roles, pack_id=roles.vehicle_id)
                return f"Packs: one for each vehicle in {self._quoted(roles.vehicle_id)}."
        if self._spec.pack_id is None:
            self._check_one_vehicle()
        return f"Pack: named {names.quoted(self._name)} after the file."

    def _check_one_vehicle(self) -> None:
        def top() -> Rows | None:
            with suppress(Truncated):
                found = (rows for stretch in self.stretches(1) for rows in stretch.rows)
                return max(found, key=lambda rows: len(rows.lines), default=None)
            return None

        if found := vehicle_columns(self._sheet, self._roles, top, self._clock):
            raise names.unsettled(
                f"{self._quoted(found[0])} seems to tell the rows of several packs apart. Does it",
                *(f"pack_id = {self._quoted(column)}" for column in found),
                'pack_id = ""  # all are one pack\'s',
            )

    def _settle_time(self) -> str:
        time = self._roles.time
        if not time.columns:
            return f"Time: by the rows' lines, {self._clock().described('')}."
        sample = [" ".join(row[i] for i in time.columns).strip() for row in self._head.sample]
        example = sample[len(sample) // 2] or max(sample)
        text = f"Time: {self._quoted(*time.columns)}, {self._clock().described(example)}"
        # One damaged date among those that begin with their year is no reason to stop and ask.
        in_doubt = sum(map(is_in_doubt, sample)) > len(sample) // 10
        if time.style in (Style.ZONED, Style.LOCAL, Style.DATE) and in_doubt:
            reason = "as given"
            if not self._spec.date_order:
                self._order, reason = find_date_order(self._texts(time.columns), self._now_s)
            text += f"; dates are {ORDER_NAMES[self._order]}, {reason}"
        roles = self._roles
        rows_are_frames = (roles.pack_id, roles.vehicle_id) == (None, None) and not (
            roles.cell_number or roles.sparse
        )
        if rows_are_frames and len(set(sample)) < len(sample) / 2:
            text += "; most rows share their time with others"
        return text + "."

    def _describe_cells(self) -> str:
        cells, pack_v = self._roles.cells, self._roles.pack_v
        text = "Cell voltages: none."
        if cells.present:
            text = describe_cells(self._head, self._labels, cells, self.of_extremes)
        if pack_v and pack_v.columns:
            text += f" Pack voltage: {pack_v.described(self._head)}, {pack_v.in_unit('V')}."
        elif pack_v:
            text += " Pack voltage: no column was recognised (set pack_voltage if there is one)."
        if numbering := self._roles.cell_number:
            text += (
                f" Each row holds one {self._row_holds()}, numbered by {self._quoted(*numbering)}."
            )
        if self._roles.sparse:
            text += " Rows hold only some of them, so each sweep of the cells is one frame."
        return text

    def _stated_sign(self) -> str | None:
        """Our own CSV has our sign, but other logs call a column `current_a` too."""
        if len(self._roles.current.columns) == 2:
            return "discharge"
        voltages = self._roles.cells.present or (self._roles.pack_v or Channels()).present
        columns = (*self._roles.current.present, voltages[0])
        own = [names.words(self._head.names[column]) for column in columns]
        is_ours = own[0] == "current a" and own[1] in map(names.words, OWN_VOLTAGES)
        return self._spec.positive_current or ("discharge" if is_ours else None)

    def _survey(self) -> tuple[SignEvidence, ProbeEvidence]:
        sign, probes = SignEvidence(), ProbeEvidence()
        wanted: list[SignEvidence | ProbeEvidence] = []
        if self._roles.current.columns and not self._stated_sign():
            wanted.append(sign)
        if self._roles.highest_probe.columns:
            wanted.append(probes)
        if not wanted:
            return sign, probes
        with suppress(Truncated):
            for stretch in self.stretches(_STRETCHES_SURVEYED):
                for rows in stretch.rows:
                    for evidence in wanted:
                        evidence.add(rows)
                if all(evidence.is_settled() for evidence in wanted):
                    break
        return sign, probes

    def _settle_current(self, evidence: SignEvidence) -> str:
        current = self._roles.current
        if not current.columns:
            return "Current: no column was recognised (set current if there is one)."
        positive, reason = self._stated_sign(), ""
        if positive is None and (positive := evidence.positive()):
            reason = ", as the voltages and the charge show"
        elif positive is None:
            reason = ", which the readings neither show nor refute (set positive_current if not)"
        if positive == "charge":
            flipped = replace(current, scale=-current.scale, offset=-current.offset)
            self._roles = replace(self._roles, current=flipped)
        unit = current.in_unit("A")
        sign = f"positive on {positive or 'discharge'}{reason}"
        return f"Current: {current.described(self._head)}, {unit}, {sign}."

    def _settle_probes(self, evidence: ProbeEvidence) -> str:
        roles = self._roles
        probes, text = settle_probes(
            self._head,
            self._spec,
            roles.probes,
            roles.highest_probe,
            evidence.correction(),
        )
        self._roles = replace(roles, probes=probes)
        return f"Temperatures: {text}."


def _varies(texts: Iterator[str]) -> bool:
    """A few odd rows are damage, and not another vehicle or module."""
    counts = Counter[str]()
    for seen, text in enumerate(texts, 1):
        counts[text] += 1
        if seen - max(counts.values()) >= 3:
            return True
    return False


def _is_id(text: str) -> bool:
    return text.lower() not in BLANKS
