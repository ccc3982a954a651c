"""All that the tuner knows of a twin: a cheap stand-in that predicts metrics, with its doubt."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from safe_tuner.study.trial import Log, Trial, Values

if TYPE_CHECKING:
    from safe_tuner.study.definition import Definition

# Worked out by a twin, and never measured.
MARGINS = ("gain_margin", "phase_margin", "peak_sensitivity")
# The Nyquist curve's distance from -1, and its negative where the loop is unstable.
MODULUS_MARGIN = "modulus_margin"
# The one reason for declining that the next trial mends by itself.
NEEDS_OTHER_GAINS = "it needs logs at two different gains, or one in which the set-point moves"


def of_loop(margin: str, loop: str) -> str:
    """The name of a margin of one loop among several."""
    return f"{margin}[{loop}]"


def kind_of(margin: str) -> str:
    """Without the name of its loop."""
    return margin.partition("[")[0]


def margins_among(names: Collection[str]) -> list[str]:
    """Those of single loops too."""
    return [name for name in names if kind_of(name) in MARGINS]


class Store(Protocol):
    """What a study keeps beside its trials."""

    def log(self, number: int) -> Log | None: ...

    def document(self, name: str) -> Any: ...

    def keep(self, name: str, document: Any) -> None: ...


@dataclass(frozen=True)
class Situation:
    """The trusted trials in one context. `reference` is the best that kept the limits."""

    definition: "Definition"
    trials: Sequence[Trial]
    context: Values
    reference: Trial | None
    store: Store


class Forecast(Protocol):
    @property
    def metrics(self) -> Collection[str]:
        """The names that it predicts."""

    @property
    def declined(self) -> Mapping[str, str]:
        """Metric -> why it is not predicted. "*" stands for all."""

    @property
    def budget(self) -> int | None:
        """How many gains a proposal may ask about, or None if asking is cheap."""

    def draws(self, params: Mapping[str, Any], names: Collection[str]) -> Mapping[str, Any]:
        """Gain -> (m,) values gives metric -> (m, draws) readings, NaN where the loop crashes.

        A column is the same plant in every call. `MODULUS_MARGIN` may come along unasked.
        """


class Rerun(NamedTuple):
    """What a twin expects of a metric at a trial's gains.

    Args:
        own: On that trial's own experiment.
        sd: The spread of that, most of which is the chance in a trial.
        standard: As `Forecast.draws` gives it.
    """

    own: float
    sd: float
    standard: float

    def carried(self, value: float, by_factor: bool) -> float:
        """From the own experiment to the standard. A cost goes with the size of the step."""
        if by_factor and self.own * self.standard > 0:
            return value * self.standard / self.own
        return value + self.standard - self.own

    def reversed(self) -> "Rerun":
        return Rerun(self.standard, self.sd, self.own)


class LogForecast(ABC):
    """What a forecast from logs has besides. Its trials need not have run the same experiment."""

    @property
    @abstractmethod
    def left_out(self) -> Mapping[int, str]:
        """Trial -> why its log is no record of its gains on this machine."""

    @property
    @abstractmethod
    def misnoted(self) -> Collection[int]:
        """Those of `left_out` whose action is that of other gains than the noted ones."""

    @property
    @abstractmethod
    def acting_otherwise(self) -> Mapping[int, str]:
        """Trial -> how its gains act otherwise than declared, by other units or by a typo."""

    @property
    @abstractmethod
    def manual(self) -> Collection[int]:
        """The trials whose action was set by hand."""

    @property
    @abstractmethod
    def is_rough(self) -> bool:
        """Whether the logs show more than a linear plant."""

    @property
    @abstractmethod
    def remarks(self) -> list[str]:
        """What the user should know about the logs."""

    @property
    @abstractmethod
    def magnitudes(self) -> Collection[str]:
        """The metrics that are never negative."""

    @property
    @abstractmethod
    def explained(self) -> float:
        """The share of a typical log's motion that the model reproduces, up to 1."""

    @abstractmethod
    def reruns(self) -> dict[int, dict[str, Rerun]]:
        """By trial and metric. It is empty if all trials ran the same experiment."""

    @abstractmethod
    def rerun(self, params: Values, log: Log) -> dict[str, Rerun]:
        """The same for a new trial, from no more of its log than its set-point and its start."""

    @abstractmethod
    def held_out(self, number: int) -> dict[str, list[float]]:
        """Each metric's mean and sd for a trial, from the logs of the others."""

    @abstractmethod
    def plant(self) -> Any:
        """The model, for an engineer to read."""


class Twin(Protocol):
    """One with slow work to do has `prepare(situation)` too, which `ask` calls first.

    That keeps its results in the store, where `forecast` finds them.
    """

    def describe(self) -> dict[str, Any]:
        """Its declaration as JSON, with its kind under "use"."""

    def forecast(self, situation: Situation) -> Forecast:
        """It depends on the situation alone, so that a resumed study proposes the same."""


@dataclass(frozen=True)
class NoForecast:
    declined: Mapping[str, str]
    metrics: Collection[str] = ()
    budget: int | None = None

    def draws(self, params: Mapping[str, Any], names: Collection[str]) -> Mapping[str, Any]:
        return {}


@dataclass(frozen=True)
class AbsentTwin:
    """Stands where a stored study's twin cannot be rebuilt, or is not needed."""

    description: dict[str, Any]
    reason: str = field(default="it was not loaded")

    def describe(self) -> dict[str, Any]:
        return self.description

    def forecast(self, situation: Situation) -> Forecast:
        return NoForecast({"*": self.reason})
