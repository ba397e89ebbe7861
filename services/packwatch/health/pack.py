"""One pack's whole state. `intake` and `engine` move it on, and `views` tell it."""

from collections.abc import Callable
from dataclasses import dataclass, field

from packwatch.health.alert import Alert
from packwatch.health.alerting.book import AlertBook
from packwatch.health.figures.ageing import Ageing
from packwatch.health.figures.outlook import Snapshot
from packwatch.health.history import History
from packwatch.health.memory.frozen import FrozenFeed
from packwatch.health.memory.odd_run import OddRun
from packwatch.health.memory.odometer import Odometer
from packwatch.health.memory.window import Window
from packwatch.health.report import Digest
from packwatch.health.rules import Rules
from packwatch.health.watch.recorder import Recorder
from packwatch.health.watch.review import Review
from packwatch.health.watch.state import Watch
from packwatch.health.workshop.logbook import Logbook
from packwatch.telemetry.block import NO_LABELS, Labels
from packwatch.telemetry.readings import Readings


@dataclass(slots=True)
class Memory:
    """What closed windows have left behind."""

    history: History = field(default_factory=History)
    ageing: Ageing = field(default_factory=Ageing)
    frozen: FrozenFeed = field(default_factory=FrozenFeed)
    digest: Digest | None = None  # as last figured; None before the first window
    snapshot: Snapshot | None = None
    # The end of the last window that was figured, and `news.grounds_of` the pack then.
    figured_s: float = 0.0
    grounds: int = 0


@dataclass(slots=True)
class Tally:
    """What became of the pack's frames."""

    accepted: int = 0
    rejected: int = 0
    duplicate: int = 0
    wrong_cell_count: int = 0
    in_millivolts: int = 0
    with_masked_reading: int = 0
    failed_windows: int = 0
    former_cell_count: int | None = None
    accepted_before: int = 0  # the present history began
    clashes_told: int = 0


@dataclass(slots=True)
class Former:
    """The history of another cell count, which is taken up again if that count comes back."""

    cell_count: int
    frames: int
    memory: Memory


@dataclass(slots=True)
class Progress:
    """What has happened since the pack was made or loaded."""

    windows: int = 0
    needs_refit: bool = False
    errors: list[Exception] = field(default_factory=list)
    listener: Callable[[Readings], None] | None = None  # is given each window that is learnt from


@dataclass(slots=True)
class Backfill:
    """What a pack keeps while history is being loaded into it; see `intake.backfill`."""

    live_s: float = 0.0  # the pack's newest frame, when history last came between live frames
    # The firing alerts that people know of, by id. None while nothing is being withheld.
    told: dict[str, Alert] | None = None
    past: "Pack | None" = None  # the pack as it was at the time of frames older than its newest


@dataclass(slots=True)
class Pack:
    alerts: AlertBook
    labels: Labels = NO_LABELS
    cell_count: int = 0
    tally: Tally = field(default_factory=Tally)
    window: Window = field(default_factory=Window)
    watch: Watch = field(default_factory=Watch)
    review: Review = field(default_factory=Review)
    memory: Memory = field(default_factory=Memory)
    odd_rows: list[bytes] = field(default_factory=list)  # the latest, if of another cell count
    odd_cell_count: int = 0
    odd_run: OddRun = field(default_factory=OddRun)
    former: Former | None = None
    untimed_run: int = 0
    odometer: Odometer = field(default_factory=Odometer)
    backfill: Backfill | None = None
    logbook: Logbook = field(default_factory=Logbook)
    recorder: Recorder = field(default_factory=Recorder)
    progress: Progress = field(default_factory=Progress, metadata={"stored": False})

    @classmethod
    def new(cls, pack_id: str) -> "Pack":
        return cls(AlertBook(pack_id))

    @property
    def pack_id(self) -> str:
        return self.alerts.pack_id

    def profile_name(self, rules: Rules) -> str | None:
        return rules.profile_name(self.pack_id, self.labels.profile)

    @property
    def firing(self) -> frozenset[str]:
        """The keys of the findings whose alerts are firing."""
        return frozenset(self.alerts.firing)

    def relabel(self, labels: Labels) -> None:
        """A label that a frame leaves out keeps its last value."""
        if self.labels.vehicle_id and labels.vehicle_id not in (None, self.labels.vehicle_id):
            self.review.vehicle_swaps += 1
        self.labels = Labels(*(new or old for new, old in zip(labels, self.labels, strict=True)))
