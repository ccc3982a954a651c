"""The definition of a study, checked as a whole."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from math import inf
from statistics import NormalDist
from typing import Any

from safe_tuner.study import checks
from safe_tuner.study.errors import InputError
from safe_tuner.study.settings import BetaSchedule, Method, Prior, Safety
from safe_tuner.study.trial import Values
from safe_tuner.study.twin import MARGINS, Twin
from safe_tuner.study.variables import (
    AtLeast,
    AtMost,
    Domain,
    Limit,
    Range,
    checked_domain,
    checked_value,
    holds,
    in_steps,
    same_context,
    same_gain,
)

MAX_INPUTS = 50
MAX_LIMITS = 20
MAX_TRIALS = 5000
MAX_GRID_POINTS = 100_000
MAX_TWINS = 8
DEFAULT_BETA = 3.0
RECORD_COLUMNS = ("trial", "status", "reason", "note")
_LOWER_SIDE = "\tlower side"  # No metric's name holds a tab.
LEARNED = "learned twin"
_EXPANDING_METHODS = ("ise", "uncertainty", "safeopt", "stageopt")  # wherever they can
_TWIN_NAMES = {"learned": LEARNED, "study": "earlier study"}

Noise = float | Callable[[Values], float]


@dataclass(frozen=True)
class Definition:
    """Build one with `define`. A start holds parameters, and the contexts that it is tied to."""

    parameters: dict[str, Domain]
    contexts: dict[str, Domain]
    starts: list[Values]
    objective: str | None
    direction: int
    constraints: dict[str, Limit]
    noise: dict[str, Noise]
    priors: dict[str, Prior]
    beta: float | BetaSchedule
    safety: Safety
    method: Method
    seed: int
    twins: dict[str, Twin]
    margins: dict[str, Limit]  # limits on what a twin works out
    explore: bool = False  # It is not stored with the rest, since it may change from run to run.
    waived: frozenset[str] = frozenset()  # rules that a benchmark has switched off
    # What amendments leave behind: gains that are held, and the number of trials at the last
    # amendment and when each later limit was added.
    fixed: Values = field(default_factory=dict)
    amended_after: int | None = None
    limited_after: dict[str, int] = field(default_factory=dict)

    @property
    def inputs(self) -> dict[str, Domain]:
        return self.parameters | self.contexts

    @property
    def metrics(self) -> list[str]:
        """The objective first, then the limited metrics."""
        names = [self.objective] if self.objective else []
        return names + [name for name in self.constraints if name != self.objective]

    @property
    def sides(self) -> dict[str, tuple[str, Limit]]:
        """Each one-sided limit with its metric, by name. The first has the metric's name."""
        return {
            name + _LOWER_SIDE * index: (name, side)
            for name, limit in self.constraints.items()
            for index, side in enumerate(limit.sides())
        }

    @property
    def seeks_the_best(self) -> bool:
        """Whether trials go only after better gains. An explicit prior gets the paper's method."""
        is_learned = self.objective is not None and self.objective not in self.priors
        return (
            is_learned
            and self.method.name not in _EXPANDING_METHODS
            and "targets" not in self.waived
        )

    def in_box(self, values: Values) -> bool:
        """Whether each of these gains and contexts lies within its range."""
        domains = self.inputs
        return all(domains[n].low <= value <= domains[n].high for n, value in values.items())

    def allows(self, params: Values) -> bool:
        """Whether these gains may be recommended: in the box, and at their fixed values."""
        if self.amended_after is not None:  # Even the allowed steps may be others now.
            held = {name: value for name, value in self.fixed.items() if name in params}
            fits = all(holds(self.parameters[name], value) for name, value in params.items())
            return fits and self.same(held, params)
        return self.in_box(params)

    def starts_in(self, context: Values) -> list[Values]:
        """The gains that the user vouches for in this context."""
        return [
            {name: start[name] for name in self.parameters}
            for start in self.starts
            if self.same({name: start[name] for name in context if name in start}, context)
        ]

    def is_start(self, params: Values, context: Values) -> bool:
        return any(self.same(start, params) for start in self.starts_in(context))

    def same(self, values: Values, others: Values) -> bool:
        """Whether each gain and context in `values` is, within its tolerance, that in `others`."""
        for name, value in values.items():
            if name in self.parameters:
                if not same_gain(value, others[name], self.parameters[name]):
                    return False
            elif not same_context(value, others[name], self.contexts[name]):
                return False
        return True

    def noise_at(self, metric: str, inputs: Values) -> float:
        """The declared noise of a metric, which may be a function of the parameters."""
        sd = self.noise[metric]
        value = sd(dict(inputs)) if callable(sd) else sd
        return checks.positive(value, f"noise of {metric!r}", or_zero=True)

    def checked_params(self, given: Any, within_box: bool = True) -> Values:
        domains = (
            self.parameters if within_box else dict.fromkeys(self.parameters, Range(-inf, inf))
        )
        return _checked_values(given, domains, "parameter")

    def checked_context(self, given: Any) -> Values:
        return _checked_values(given, self.contexts, "context")


def define(
    parameters: Any = None,
    start: Any = None,
    *,
    minimize: Any = None,
    maximize: Any = None,
    constraints: Any = None,
    contexts: Any = None,
    noise: Any = None,
    priors: Any = None,
    beta: Any = None,
    safety: Any = None,
    method: Any = "ise-bo",
    seed: Any = 0,
    twin: Any = None,
    explore: Any = False,
) -> Definition:
    """Check the arguments of `Tuner`, which documents them."""
    domains, conditions = _domains(parameters, "parameter"), _domains(contexts, "context")
    if not domains:
        raise InputError("parameters is empty: there is nothing to tune")
    if minimize is not None and maximize is not None:
        raise InputError(f"give minimize ({minimize!r}) or maximize ({maximize!r}), not both")
    objective = maximize if minimize is None else minimize
    if objective is not None:
        if not isinstance(objective, str):
            raise InputError(f"the objective must be a metric's name, not {objective!r}")
        checks.named({objective: None}, "the objective")
    safety = _instance(Safety() if safety is None else safety, Safety, "safety")
    twins = _twins(twin)
    domains = _in_steps(domains, twins)
    if LEARNED in twins and objective in MARGINS:
        raise InputError(
            f"{objective} is worked out by the twin: it can be a limit, not the objective"
        )
    definition = Definition(
        parameters=domains,
        contexts=conditions,
        starts=[],
        objective=objective,
        direction=1 if minimize is None else -1,
        constraints={},
        noise={
            name: sd if callable(sd) else checks.positive(sd, f"noise of {name!r}", or_zero=True)
            for name, sd in checks.named(noise, "noise").items()
        },
        priors={
            name: _instance(prior, Prior, f"the prior of {name!r}")
            for name, prior in checks.named(priors, "priors").items()
        },
        beta=_beta(beta, safety),
        safety=safety,
        method=method if isinstance(method, Method) else Method(method),
        seed=checks.whole(seed, "seed"),
        twins=twins,
        margins={},
        explore=checks.flag(explore, "explore"),
    )
    definition = replace(definition, starts=checked_starts(start, definition))
    definition = with_box_and_limits(definition, domains, constraints)
    if safety.first_step and not (definition.constraints | definition.margins).keys() & MARGINS:
        raise InputError("first_step needs a limit on a stability margin, such as peak_sensitivity")
    return definition


def with_box_and_limits(definition: Definition, parameters: Any, constraints: Any) -> Definition:
    """With other ranges and limits, checked against the rest."""
    limits = _limits(constraints)
    margins = {n: limits[n] for n in limits if n in MARGINS and LEARNED in definition.twins}
    for name, limit in margins.items():
        if not isinstance(limit, AtLeast | AtMost):
            raise InputError(
                f"the limit on {name} must be AtLeast(..) or AtMost(..), not {limit!r}"
            )
    definition = replace(
        definition,
        parameters=_in_steps(_domains(parameters, "parameter"), definition.twins),
        constraints={name: limit for name, limit in limits.items() if name not in margins},
        margins=margins,
    )
    _check_names(definition)
    _check_sizes(definition)
    _check_fixed_models(definition)
    return definition


def _instance(given: Any, kind: type, what: str) -> Any:
    if not isinstance(given, kind):
        raise InputError(f"{what} must be a {kind.__name__}, not {given!r}")
    return given


def _domains(given: Any, kind: str) -> dict[str, Domain]:
    pairs = checks.named(given, f"{kind}s").items()
    return {name: checked_domain(domain, f"{kind} {name!r}") for name, domain in pairs}


def _in_steps(domains: dict[str, Domain], twins: Mapping[str, Twin]) -> dict[str, Domain]:
    """A learned twin's controller may take its gains only in steps."""
    steps = getattr(twins.get(LEARNED), "steps", {})
    return {n: in_steps(domain, steps.get(n), f"parameter {n!r}") for n, domain in domains.items()}


def _checked_values(given: Any, domains: Mapping[str, Domain], kind: str) -> Values:
    values = checks.named(given, f"the {kind}s")
    checks.exactly(values, domains, kind)
    return {name: checked_value(values[name], domains[name], repr(name)) for name in domains}


def checked_starts(given: Any, definition: Definition) -> list[Values]:
    parameters, contexts = definition.parameters, definition.contexts
    listed = list(given) if isinstance(given, list | tuple) else [given]
    if given is None or not listed:
        raise InputError("start is empty: give gains that are known to be safe")
    starts: list[Values] = []
    for entry in listed:
        values = checks.named(entry, "start")
        checks.exactly([n for n in values if n not in contexts], parameters, "start parameter")
        start = {
            name: checked_value(values[name], domain, f"the start's {name!r}", allowed_only=True)
            for name, domain in (parameters | contexts).items()
            if name in values
        }
        for name, value in definition.fixed.items():
            if start[name] != value:
                raise InputError(f"the start's {name!r} is {start[name]}, but is fixed at {value}")
        if start not in starts:
            starts.append(start)
    return starts


def _limits(given: Any) -> dict[str, Limit]:
    limits = checks.named(given, "constraints")
    for name, limit in limits.items():
        if not isinstance(limit, Limit):
            raise InputError(
                f"constraint {name!r} must be AtMost(..) or AtLeast(..), Between(..), Never() or "
                f"Always(): {limit!r}"
            )
        limits[name] = limit.checked(f"the limit of {name!r}")
    return limits


def _twins(given: Any) -> dict[str, Twin]:
    """Each under the name by which messages and the record know it."""
    listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
    if len(listed) > MAX_TWINS:
        raise InputError(f"{len(listed)} twins are too many; at most {MAX_TWINS} are supported")
    twins: dict[str, Twin] = {}
    for twin in listed:
        if isinstance(twin, type) or not (hasattr(twin, "forecast") and hasattr(twin, "describe")):
            raise InputError(
                f"twin must be one of safe_tuner.twins, or a list of them, not {twin!r}"
            )
        kind = twin.describe()["use"]
        name = _TWIN_NAMES.get(kind, kind)
        if name == LEARNED and name in twins:
            raise InputError("a study takes one LearnedTwin")
        twins[f"{name} {len(twins) + 1}" if name in twins else name] = twin
    return twins


def _beta(given: Any, safety: Safety) -> float | BetaSchedule:
    if safety.probability is not None:
        if given is not None:
            raise InputError(f"give beta ({given}) or probability ({safety.probability}), not both")
        return NormalDist().inv_cdf(safety.probability)
    if isinstance(given, BetaSchedule):
        return given
    return DEFAULT_BETA if given is None else checks.positive(given, "beta")


def _check_names(definition: Definition) -> None:
    if not definition.metrics:
        raise InputError("give an objective (minimize or maximize), constraints, or both")
    names = [*definition.parameters, *definition.contexts, *definition.metrics]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{name!r} names more than one parameter, context or metric")
        if name in RECORD_COLUMNS:
            raise InputError(f"{name!r} is a column of the trial record; choose another name")
    for name in [*definition.noise, *definition.priors]:
        checks.known(name, definition.metrics, "metric")
    for name in definition.safety.max_step:
        checks.known(name, definition.parameters, "max_step parameter")
    for name, aim in definition.safety.aims.items():
        limit = definition.constraints[checks.known(name, definition.constraints, "limit in aims:")]
        if not (isinstance(limit, AtMost | AtLeast) and limit.margin(aim) > 0):
            raise InputError(
                f"the aim of {name!r}, {aim:g}, must lie inside a limit with one side, not {limit}"
            )
    for name, bound in definition.safety.lipschitz.items():
        checks.known(name, definition.constraints, "lipschitz constraint")
        if isinstance(bound.slope, Mapping):
            checks.exactly(bound.slope, definition.inputs, f"parameter in the slope of {name!r}:")
    for name, prior in definition.priors.items():
        if isinstance(prior.lengthscale, Mapping):
            what = f"parameter in the lengthscale of {name!r}:"
            checks.exactly(prior.lengthscale, definition.inputs, what)


def _check_sizes(definition: Definition) -> None:
    for count, most, what in [
        (len(definition.inputs), MAX_INPUTS, "parameters and contexts"),
        (len(definition.constraints), MAX_LIMITS, "constraints"),
        (definition.method.grid ** len(definition.parameters), MAX_GRID_POINTS, "grid points"),
    ]:
        if count > most:
            raise InputError(f"{count} {what} are too many; at most {most} are supported")


def _check_fixed_models(definition: Definition) -> None:
    """Old certificates are recomputed from the data, which works only while the model is fixed."""
    if definition.twins and all(name in definition.priors for name in definition.metrics):
        raise InputError("every metric has an explicit prior, so a twin would have nothing to do")
    if not definition.safety.never_shrink:
        return
    for name in definition.constraints:
        fixed = name in definition.priors and name in definition.noise
        if not fixed and name not in definition.safety.lipschitz:
            raise InputError(f"never_shrink needs an explicit prior and noise for {name!r}")
