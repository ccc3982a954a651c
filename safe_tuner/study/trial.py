"""A trial, and what goes into and comes out of it."""

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, NamedTuple, Self, TypeVar

Values = dict[str, float]
Traces = Mapping[str, Sequence[float]]
Log = Mapping[str, Any]  # arrays, as a twin stores them

_Class = TypeVar("_Class", bound=type)

FINISHED = ("safe", "violated", "failed", "aborted")


class Prediction(NamedTuple):
    """A metric's expected true value, and the interval that the tuner's beta gives it."""

    mean: float
    low: float
    high: float


class Measurement(dict[str, float]):
    """Metrics by name, with what else `measure` has to say about the trial.

    `copy()` and `|` keep all of it; `dict(..)` and `{**..}` keep the metrics alone.

    Args:
        metrics: Name -> reading.
        failed: The trial crashed.
        aborted: A guard cut the trial short.
        note: Kept with the trial.
        noise: Name -> the standard deviation of this reading.
        traces: Recorded signals for the report, with their common time axis under "time".
        unknown: Metrics that this trial could not tell. Any other NaN fails the trial.
    """

    def __init__(
        self,
        metrics: Mapping[str, float] | None = None,
        *,
        failed: bool = False,
        aborted: bool = False,
        note: str = "",
        noise: Mapping[str, float] | None = None,
        traces: Traces | None = None,
        unknown: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.failed, self.aborted, self.note = failed, aborted, note
        self.noise, self.traces = noise, traces
        self.unknown = (unknown,) if isinstance(unknown, str) else tuple(unknown)
        self.update({} if metrics is None else metrics)

    def update(self, other: Any = (), /, **more: float) -> None:  # type: ignore[override]
        """As for a dictionary. Bad news in either measurement is kept.

        Args:
            other: Metrics by name, or another `Measurement`.
            **more: Further metrics.
        """
        super().update(other, **more)
        if isinstance(other, Measurement):
            self.failed, self.aborted = self.failed or other.failed, self.aborted or other.aborted
            self.note = "; ".join(filter(None, dict.fromkeys([self.note, other.note])))
            self.noise = {**(other.noise or {}), **(self.noise or {})} or None
            self.traces = self.traces or other.traces
            self.unknown = tuple(dict.fromkeys(self.unknown + other.unknown))

    def copy(self) -> "Measurement":
        """With its flags, note, noise and traces."""
        return Measurement(self)

    def __or__(self, other: Any) -> "Measurement":  # type: ignore[override]
        return self.copy().__ior__(other)

    def __ror__(self, other: Any) -> "Measurement":  # type: ignore[override]
        return Measurement(other).__ior__(self)

    def __ior__(self, other: Any) -> "Measurement":  # type: ignore[override]
        self.update(other)
        return self


def accepts_gains(cls: _Class) -> _Class:
    """Lets a dataclass take its `information` under the keyword `gains` too."""
    plain = vars(cls)["__init__"]

    @wraps(plain)
    def init(self: Any, *values: Any, **named: Any) -> None:
        if "gains" in named:  # It wins, because `dataclasses.replace` passes the old value along.
            named["information"] = named.pop("gains")
        plain(self, *values, **named)

    cls.__init__ = init  # type: ignore[misc]
    return cls


@accepts_gains
@dataclass(frozen=True)
class Trial:
    """One set of gains, why it was chosen, and what came of it.

    Args:
        number: Its place in the study, from 1.
        params: The gains, by name.
        context: Each context's value.
        reason: "start", "expand", "improve" or "added".
        why: The reason in words.
        status: "open" until told, then "safe", "violated", "failed" or "aborted". A result that was
            taken back is "withdrawn"; an open trial that a newer proposal replaced is "abandoned",
            and one that a person would not try is "declined".
        metrics: The readings, by name.
        noise: The standard deviations that were told with the readings.
        note: Kept in the record.
        predicted: Each metric's mean and interval before the result.
        information: The best value of each acquisition function at the proposal: in nats for "ise"
            and "mes". The keyword `gains` sets it too.
        safe_share: The certified share of the box at the proposal.
        surprises: For metrics that fell well outside their prediction, by how many standard
            deviations (negative: on the bad side).
        forecasts: By twin and metric, the mean and standard deviation given before the result.
        experiment: 0 if its log has the set-point record and the start of the study's first, or if
            it has no log. Trials with another number are comparable only through a learned twin.
    """

    number: int
    params: Values
    context: Values = field(default_factory=dict)
    reason: str = "added"
    why: str = ""
    status: str = "open"
    metrics: Values = field(default_factory=dict)
    noise: Values = field(default_factory=dict)
    note: str = ""
    predicted: dict[str, Prediction] = field(default_factory=dict)
    information: Values = field(default_factory=dict)
    safe_share: float | None = None
    surprises: Values = field(default_factory=dict)
    forecasts: dict[str, dict[str, list[float]]] = field(default_factory=dict, kw_only=True)
    experiment: int = field(default=0, kw_only=True)

    @property
    def gains(self) -> Values:
        """Another name for `information`. The controller's gains are `params`."""
        return self.information

    @property
    def failed(self) -> bool:
        """Whether it crashed, was aborted, or gave a metric that is not finite."""
        return self.status in ("failed", "aborted")

    @property
    def inputs(self) -> Values:
        """The gains and the contexts together."""
        return self.params | self.context

    def reading(self, metric: str) -> float | None:
        """The metric's value, if it is there and finite.

        Args:
            metric: Its name.
        """
        value = self.metrics.get(metric, math.nan)
        return value if math.isfinite(value) else None

    def copy(self) -> Self:
        """A trial whose dictionaries can be changed without changing the study."""
        fresh: dict[str, Any] = {k: dict(v) for k, v in vars(self).items() if isinstance(v, dict)}
        fresh["forecasts"] = deepcopy(self.forecasts)
        return replace(self, **fresh)


def as_entry(trial: Trial) -> dict[str, Any]:
    """As the study file and `export --json` hold it, where `information` is called "gains"."""
    fields = {k: value for k, value in vars(trial).items() if k != "experiment" or value}
    return {"gains" if k == "information" else k: value for k, value in fields.items()}


def from_entry(entry: dict[str, Any]) -> Trial:
    predicted = {name: Prediction(*ends) for name, ends in entry["predicted"].items()}
    fields: dict[str, Any] = entry | {"predicted": predicted}
    return Trial(**fields)


@accepts_gains
@dataclass(frozen=True)
class Best(Trial):
    """The recommended trial. `predicted` is what all trials so far say about its gains."""

    objective: str = ""

    @property
    def interval(self) -> tuple[float, float]:
        """Where the objective's true value is expected to lie."""
        return self.predicted[self.objective][1:]
