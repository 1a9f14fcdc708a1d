"""What a stage is: what it takes, what it gives, and what it must be able to do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from monitor.core.actions import Inspection
from monitor.core.arrays import Bools, Floats, Ints
from monitor.core.stored import Tree
from monitor.plant import Plant, Settings
from monitor.stages.history import History
from monitor.stages.verdicts import Delays, Verdict

if TYPE_CHECKING:
    from monitor.methods.multivariate.diagnosis import Departures


class Reading(NamedTuple):
    """A current value, published as the gauge `plantwatch_<name>`. NaN is left out."""

    name: str
    value: float
    help: str
    tag: str = ""


@dataclass(frozen=True, slots=True)
class Report:
    """Readings to publish for one row of a block.

    Slow work that no alarm depends on is given as a function that can be sent to another process.
    """

    row: int
    readings: Sequence[Reading] | Callable[[], Sequence[Reading]]


@dataclass(slots=True)
class Result:
    """What a stage made of a block."""

    columns: Mapping[str, Floats] = field(default_factory=dict)
    """For each of the stage's `quantities` a value per row, NaN or left out where unknown."""
    verdicts: Sequence[Verdict] = ()
    """In the order of their rows. A row with no verdict changes no alarm."""
    reports: Sequence[Report] = ()
    """Wanted only when the block is live."""
    shared: object = None
    """For the stages that run after this one."""
    distrusted: Bools | None = None
    """Cells of the block that the stages after this one should take as missing."""


@dataclass(slots=True)
class Block:
    """Samples that follow each other without a gap. A stage must not change or keep them."""

    times: Ints
    values: Floats
    """A column for each of `plant.inputs`. Missing and out-of-service values are NaN."""
    live: bool = False
    out_of_service: Container[str] = ()
    results: dict[str, Result] = field(default_factory=dict)
    """Those of the stages before, unless they failed. Process stages do not see each other's."""

    def __post_init__(self) -> None:
        self.values = np.ascontiguousarray(self.values, np.float64)  # bound kernels rely on it


S = TypeVar("S", bound=Settings)


class Stage(ABC, Generic[S]):
    """One method of watching a unit.

    Its life: construction, `fit` or a model's `learned`, `start`, perhaps `restore`, and then
    `update` for ever. Its output may not depend on how the stream is cut into blocks.
    """

    settings_type: ClassVar[type[Settings]] = Settings
    delays: Delays = Delays(1, 1)
    """How many of its verdicts in a row raise and clear an alarm."""

    def __init__(self, settings: S, plant: Plant) -> None:
        """Check the settings against the plant, whose tags may be unknown yet. Do little else."""
        self.settings = settings
        self.plant = plant
        self.learned: Tree = {}
        """What `fit` found. It is stored in the model."""
        self.state: Tree = {}
        """All that `update` changes. It is saved and restored."""

    @property
    def needs_model(self) -> bool:
        return False

    @property
    def optional_tags(self) -> Sequence[str]:
        """Tags that a file to replay need not have, such as one that the stage predicts."""
        return ()

    @property
    @abstractmethod
    def quantities(self) -> Sequence[str]:
        """The names of its columns, known after `start`."""

    def fingerprint(self) -> Tree:
        """Return, as JSON, the settings that `fit` depends on. A model must have the same."""
        return self.settings.model_dump(mode="json")

    def fit(self, history: History) -> Sequence[str]:
        """Fill `learned` from normal operation, and return any warnings for the user."""
        return ()

    @abstractmethod
    def start(self) -> None:
        """Prepare to run on `learned`, with a fresh `state`."""

    @abstractmethod
    def update(self, block: Block) -> Result: ...

    def interrupt(self) -> None:
        """Take note that the next sample does not follow on: a gap, a shutdown or a new mode."""

    def restore(self, state: Tree) -> None:
        """Go on from a state that was saved with the same plant and model."""
        self.state = state

    def carry_over(self, state: Tree) -> None:
        """Keep what still holds of a state that was saved with another plant or model."""

    def inspect(self, inspection: Inspection) -> Mapping[str, Any]:
        """Learn from an instrument's inspection, and return what changed, for its event."""
        return {}

    def readings(self) -> Iterable[Reading]:
        """Return current values for metrics and pages, from `state`."""
        return ()

    def summary(self) -> Mapping[str, Any]:
        """Return JSON about the model and the run so far, for `fit`, `replay` and the API."""
        return {}


class Detector(Stage[S]):
    """A process stage: it gives statistics with nominal limits, and decides nothing.

    A nominal limit is the one that theory gives for the unit's false alarm rate. The limits of all
    detectors are then raised together, until held-out history meets that rate.
    """

    calibrated: bool = True
    """If false, the nominal limits stand as they are."""
    factors: Mapping[str, float] = MappingProxyType({})
    """What each chart's limit is multiplied by, from `start` on; empty during calibration."""

    @property
    def needs_model(self) -> bool:
        return True

    @property
    @abstractmethod
    def charts(self) -> Mapping[str, str]:
        """The column of each statistic, which is never negative, and the column of its limit."""

    @property
    def quantities(self) -> Sequence[str]:
        return [column for pair in self.charts.items() for column in pair]

    def survey(self, history: History) -> None:
        """Look at the whole history once, before `fit` is called on parts of it and then on all."""

    def adapt(self, window: History) -> None:
        """Replace `learned` from a moving window, keeping what that is too short to tell."""
        self.fit(window)

    def interrupt(self) -> None:
        self.start()

    def _afresh(self) -> Self:
        """Return a copy that has seen no sample."""
        fresh = copy(self)
        fresh.start()
        return fresh

    def departures(self, values: Floats) -> "Departures | None":
        """Kept for stages that override it. An alarm's figures come from the expected values."""
        return None

    def smallest_steps(self) -> Mapping[int, float]:
        """Return, for columns of the input, about the least lasting step that passes a limit."""
        return {}

    def explain(self, block: Block, result: Result, row: int) -> Mapping[str, Any]:
        """Return JSON for an alarm at a row where this stage is over a limit."""
        return {}


def attempt(stage: Stage[Any], block: Block) -> Result | Exception:
    try:
        return stage.update(block)
    except Exception as error:  # noqa: BLE001 - a failed stage must not stop the others
        return error
