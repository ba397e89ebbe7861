"""The stored format of a pack: its version, and the name under which each field is kept.

A stored name never changes once it is released, whatever `health` calls the class or the field:

- To rename a field, write `stored:attribute` here. To rename a class, change only the class.
- To add a field, give it a default and list it last. A state that lacks it takes the default.
- To drop, move or seal a field, or change its meaning, raise `VERSION` and add a step to
  `migration.STEPS`.

`codec` refuses to load while this table and the classes disagree.
"""

from pydantic import BaseModel

from packwatch.health.alert import Alert, AlertEvent
from packwatch.health.alerting.book import AlertBook
from packwatch.health.cells.capacity import Capacity
from packwatch.health.cells.estimates import CellEstimates, PerCell
from packwatch.health.cells.fit import PackFit
from packwatch.health.figures.ageing import Ageing
from packwatch.health.figures.balance import Ranking
from packwatch.health.figures.capacity_log import CapacityLog
from packwatch.health.figures.circuit_filter import CircuitFilter, Imbalance
from packwatch.health.figures.field_erl import FieldErl
from packwatch.health.figures.outlook import Snapshot
from packwatch.health.figures.reference_discharge import Reading, ReferenceDischarge
from packwatch.health.history import History
from packwatch.health.memory.channels import Channels, Suspicion
from packwatch.health.memory.frozen import FrozenFeed
from packwatch.health.memory.gauge import Gauge
from packwatch.health.memory.ledger import REMEMBERED_SPANS, Ledger
from packwatch.health.memory.odd_run import OddRun
from packwatch.health.memory.odometer import Odometer
from packwatch.health.memory.points import AT_HAND, Points
from packwatch.health.memory.steps import Steps
from packwatch.health.memory.trend import Trend
from packwatch.health.memory.window import Window
from packwatch.health.pack import Backfill, Former, Memory, Pack, Tally
from packwatch.health.records import Gain, Outcome, Silence
from packwatch.health.report import Digest, GraSummary, Outlook
from packwatch.health.watch.artefacts import Settling
from packwatch.health.watch.cases import Case, Cases
from packwatch.health.watch.current import CurrentCheck
from packwatch.health.watch.dips import Dip, Dips, DipTally
from packwatch.health.watch.feed import StillProbes, StillVoltages
from packwatch.health.watch.frames import Clock, Look
from packwatch.health.watch.heat import Heat, Series
from packwatch.health.watch.load import Load, Spell
from packwatch.health.watch.recorder import Clip, Recorder
from packwatch.health.watch.review import Review
from packwatch.health.watch.sight import Sight
from packwatch.health.watch.slide import Sag, Slide
from packwatch.health.watch.state import Side, Watch
from packwatch.health.watch.thermal import Thermal
from packwatch.health.watch.trails import Trail, Trails
from packwatch.health.watch.voltages import Voltages
from packwatch.health.workshop.logbook import Entry, Logbook, Visit
from packwatch.methods.eue import Cells
from packwatch.telemetry.block import Labels

VERSION = 3

# A part is stored as a list in this order. Formats 1 and 2 held a dataclass as a map by name.
# fmt: off
PARTS: dict[str, tuple[type, str]] = {
    "pack": (Pack,
        "alerts labels cell_count tally window watch review memory odd_rows odd_cell_count "
        "odd_run former untimed_run odometer backfill logbook recorder"),
    "alert_book": (AlertBook, "pack_id firing resolved retired silenced"),
    "labels": (Labels, "profile vehicle_id fleet"),
    "tally": (Tally,
        "accepted rejected duplicate wrong_cell_count in_millivolts with_masked_reading "
        "failed_windows former_cell_count accepted_before clashes_told"),
    "window": (Window,
        "rows opened_ms newest agreed_ms ahead_ms spans_ms strays late clashes samples"),
    "watch": (Watch,
        "clock cells extremes heat probes load cases look judged last_signature same_signatures"),
    "clock": (Clock, "clock_ms woke_ms time_ms newest_s behind"),
    "side": (Side, "voltages sight thermal judged_count"),
    "voltages": (Voltages, "trails settling centre_v level_v"),
    "trails": (Trails, "last open spikes_s"),
    "trail": (Trail,
        "since_s woke first value time_s clock_s readings before late passed sound_s past grave "
        "faulty leapt fresh_s base base_s moves doubted alive runaway"),
    "settling": (Settling, "centre_v readings_left"),
    "sight": (Sight, "times_seen seen_s garbled ignored"),
    "thermal": (Thermal, "cells_v temps_c warming slipping slide"),
    "slide": (Slide, "sags base_c base_s gain_c"),
    "sag": (Sag, "lead_v load_a ohm"),
    "heat": (Heat, "trails series"),
    "series": (Series, "peak_c clock_s rises"),
    "load": (Load, "spells pack_c level_v current_a time_s"),
    "spell": (Spell, "since_s first_a before_v before_a time_s clock_s readings varied"),
    "cases": (Cases, "open told"),
    "case": (Case, "type cell_count grew_s clock_s last_s span_s sound calm_s"),
    "look": (Look, "soc_percent pack_c centre_v current_a time_s"),
    "review": (Review,
        "current voltages probes dips seen vehicle_swaps currents_doubted voltages_left_over "
        "of_two_vehicles"),
    "current_check": (CurrentCheck, "ohm wild_a dropped_s answers has_flowed is_absent"),
    "still_voltages": (StillVoltages, "cells_v sums"),
    "still_probes": (StillProbes, "temps_c lowest_c highest_c"),
    "dips": (Dips, "open tallies"),
    "dip": (Dip, "start_s depth_v recovered_v"),
    "dip_tally": (DipTally, "dips last_s"),
    "memory": (Memory, "history ageing frozen figures:digest snapshot figured_s grounds"),
    "history": (History,
        "cell_count ledger points steps gauge trend channels peak_current_a polarity_votes "
        "looks_like_lfp fit ranking proven_leak_per_day unfitted tested"),
    "ledger": (Ledger, "time_s end_s first_a last_a charge_ah variance_ah2"),
    "points": (Points,
        "time_s centre_v current_a recent_a lasting_a charge_ah gauge_soc temperature_c frames "
        "noise_v deviation_v"),
    "steps": (Steps, "time_s changes temperature_c resistance_ohm fit excess excess_error"),
    "gauge": (Gauge, "time_s moved_soc charge_ah steady lowest_soc highest_soc"),
    "trend": (Trend, "time_s deviation_v"),
    "channels": (Channels, "stuck dropout opposite shift_v usual_v since_s"),
    "suspicion": (Suspicion, "count rising"),
    "pack_fit": (PackFit,
        "time_s capacity resistance_ohm resistance_error curve_v teaches watched_days "
        "lowest_soc top_soc top_error terms covariance seen extremes_soc inherited"),
    "capacity": (Capacity, "value low high measured_s sources discordant gauge_counts_rating"),
    "ranking": (Ranking, "scores summary"),
    "ageing": (Ageing, "newest_s capacity_ah capacity field_erl tracker:circuit reference"),
    "capacity_log": (CapacityLog, "period_s time_s mean_ah deviation"),
    "field_erl": (FieldErl, "sums as_of_s ohm past period_s"),
    "circuit_filter": (CircuitFilter,
        "time_s current_a soc soc_variance memory scales scale_covariance imbalance "
        "residual_v2_s residual_s"),
    "imbalance": (Imbalance, "as_of_s u_delta_v r_delta_ohm"),
    "reference_discharge": (ReferenceDischarge, "samples erl window"),
    "reading": (Reading, "time_s soh"),
    "frozen_feed": (FrozenFeed, "reading since_ms dropped"),
    "snapshot": (Snapshot, "as_of_s estimates chemistry known_since_s"),
    "cell_estimates": (CellEstimates,
        "capacity_ah resistance_ohm soc_at_full mean_capacity_ah unknown relative covariance "
        "measured_s curve_v seen"),
    "per_cell": (PerCell, "value low high"),
    "odd_run": (OddRun, "frames lasted_ms last_ms"),
    "former": (Former, "cell_count frames memory"),
    "odometer": (Odometer, "logged_h moved_ah"),
    "backfill": (Backfill, "live_s told past"),
    "logbook": (Logbook, "applied visits"),
    "visit": (Visit, "at_s before showed_capacity record_ids cells balanced unmended gain"),
    "cells": (Cells, "capacity_ah resistance_ohm soc_at_full"),
    "recorder": (Recorder, "tail clips"),
    "clip": (Clip, "moment_ms cell_count rows"),
}
# fmt: on

# These fields of a part are compressed apart from the rest, until they are read; see `sealing`.
SEALED = {
    "pack_fit": "terms covariance seen",
    "ranking": "scores summary",
    "snapshot": "estimates",
    "capacity_log": "time_s mean_ah deviation",
    "clip": "rows",
}
# So are these tables, but for so many of their newest rows.
TABLES = {"ledger": REMEMBERED_SPANS, "points": AT_HAND, "steps": 1, "trend": 1}

# These are stored as their JSON, inside the state or beside it. Their fields keep their names.
DOCUMENTS: dict[str, type[BaseModel]] = {
    "alert": Alert,
    "alert_event": AlertEvent,
    "digest": Digest,
    "entry": Entry,
    "gain": Gain,
    "gra": GraSummary,
    "outcome": Outcome,
    "outlook": Outlook,
    "silence": Silence,
}


def attributes(fields: str) -> dict[str, str]:
    """From a part's entry, the attribute that holds each stored name."""
    return {field.partition(":")[0]: field.rpartition(":")[2] for field in fields.split()}
