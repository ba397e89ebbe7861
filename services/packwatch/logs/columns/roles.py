"""The roles of a sheet's columns: which one holds what."""

import re
from dataclasses import dataclass

import numpy as np

from packwatch.logs import names
from packwatch.logs.columns.cells import OWN_VOLTAGES, NoCells, find_cells, unnamed_cells
from packwatch.logs.columns.channels import Channels, holds_fractions, is_sparse
from packwatch.logs.columns.extremes import find_extremes, pack_voltage_columns
from packwatch.logs.columns.pack import find_current, find_soc
from packwatch.logs.columns.probes import find_temperatures
from packwatch.logs.columns.times import TimeColumns, find_time
from packwatch.logs.sheet import Head
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.input_spec import InputSpec

_PACK_ID = re.compile(r"(battery )?pack ?id|(pack|battery) (id|name|serial|sn)|pack|battery")
_VEHICLE_ID = re.compile(
    r"vid|(vin|vehicle|car|bus|van|truck|device|asset|(licen[cs]e |number )?plate|registration|"
    r"imei)( ?(id|no|number|name|vin))?"
)


@dataclass(frozen=True, slots=True)
class Roles:
    time: TimeColumns
    cells: Channels
    pack_v: Channels | None  # given only where `cells` are just the highest and the lowest
    cell_number: list[int]  # empty unless a row holds one cell or one module
    current: Channels
    soc: Channels
    probes: Channels
    highest_probe: Channels  # what the probes are checked against
    pack_id: int | None
    profile: int | None
    vehicle_id: int | None
    fleet: int | None
    sparse: bool  # a row holds only some of a frame's columns

    def quantities(self) -> list[Channels]:
        found = [self.cells, self.probes, self.current, self.soc, self.highest_probe]
        return found + ([self.pack_v] if self.pack_v else [])

    def columns(self) -> list[int]:
        """All that are read."""
        ids = (self.pack_id, self.profile, self.vehicle_id, self.fleet)
        readings = [column for found in self.quantities() for column in found.present]
        return [
            *readings,
            *self.time.columns,
            *self.cell_number,
            *(i for i in ids if i is not None),
        ]


def find_roles(head: Head, spec: InputSpec) -> Roles:
    """Take what `[input]` says and recognise the rest. Raises `BadInput` if that is ambiguous."""
    labels = names.labels_of(head)
    # Without their units, for the `A` of a pack called `1A` is none.
    bare = list(map(names.words, head.names[: head.first_signal]))

    def first(pattern: re.Pattern[str] | str) -> int | None:
        found = [i for i, label in enumerate(bare) if re.fullmatch(pattern, label)]
        return max(found, key=lambda i: bare[i] in ("pack id", "vehicle id"), default=None)

    cells, pack_v, cell_number = _voltages(head, labels, spec)
    current = find_current(head, labels, spec)
    probes, highest_probe = find_temperatures(head, labels, spec)
    pack_id = first(_PACK_ID)
    if spec.pack_id is not None:
        pack_id = names.named(head, "pack_id", spec.pack_id) if spec.pack_id else None
    elif pack_id is not None and not _names_packs(head, pack_id, labels[pack_id]):
        pack_id = None
    vehicle_id = first(_VEHICLE_ID)
    if vehicle_id is not None and holds_fractions(head, vehicle_id):
        vehicle_id = None  # the voltage of a bus, or the temperature of a plate
    sparse = not probes.listed and bool(cells.present) and is_sparse(head, cells)
    if sparse and pack_v is not None and pack_v.columns and head.first_signal is None:
        # Extremes are often blank in rows that are whole frames otherwise.
        filled = np.isfinite([head.numbers(i) for i in (*pack_v.present, *current.present)])
        sparse = filled.all(axis=0).mean() < 0.9
    return Roles(
        find_time(head, labels[: head.first_signal], spec, sparse),
        cells,
        pack_v,
        cell_number,
        current,
        find_soc(head, labels, spec),
        probes,
        highest_probe,
        pack_id,
        first("profile"),
        vehicle_id,
        first("fleet"),
        sparse,
    )


def _voltages(
    head: Head, labels: list[str], spec: InputSpec
) -> tuple[Channels, Channels | None, list[int]]:
    """The list of cells wins. Extremes stand in for it unless other columns look like cells."""
    cells, cell_number = find_cells(head, labels, spec)
    if cells.columns:
        return cells, None, cell_number
    extremes, pack_v = find_extremes(head, labels, spec)
    likely = [head.names[i] for i in unnamed_cells(head, labels) if i not in extremes.columns]
    is_given = spec.cell_max or spec.cell_min or spec.pack_voltage
    if (extremes.present or pack_v.columns) and (is_given or len(likely) < 2):
        return extremes, pack_v, []
    choices = [f"cells = {names.pattern_for(likely or ['Cell 1'])}"]
    for key, column in zip(("cell_max", "cell_min"), extremes.columns, strict=True):
        choices += [] if column is None else [f"{key} = {names.quoted(head.names[column])}"]
    for column in pack_voltage_columns(head, labels)[:1]:
        alone = f"pack_voltage = {names.quoted(head.names[column])}  # if there are no cells"
        choices.insert(len(choices) * bool(likely), alone)
    raise NoCells(
        names.unsettled(
            f"no cell voltages were recognised among {names.listing(head.names)}; each cell's "
            "voltage is needed, or the highest and the lowest. Which columns hold them",
            *choices,
        )
    )


def is_for_another_layout(head: Head, spec: InputSpec) -> bool:
    """Whether the table is in our own layout, and `[input]` names columns that it lacks."""
    present = set(head.names)
    if "timestamp" not in present or present.isdisjoint(OWN_VOLTAGES):
        return False
    times = spec.timestamp if isinstance(spec.timestamp, list) else [spec.timestamp]
    extremes = spec.cell_max, spec.cell_min, spec.pack_voltage
    try:
        for name in filter(None, (*times, spec.current, spec.soc, spec.pack_id, *extremes)):
            names.named(head, "", name)
        for pattern in filter(None, (spec.cells, spec.temperatures)):
            names.matching(head, "", pattern)
    except BadInput:
        return True
    return False


def _names_packs(head: Head, column: int, label: str) -> bool:
    """A column called just `Pack` or `Battery` may as well hold a voltage or a percentage."""
    texts = head.texts(column)
    if label in ("pack", "battery"):
        return any(text[0].isalpha() or text in ("1", "01") for text in texts)
    return bool(texts)
