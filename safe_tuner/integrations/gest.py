"""The tuner as a generator of the gest-api standard, which Xopt and libEnsemble run."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from safe_tuner.study import checks
from safe_tuner.study.errors import InputError, SafetyWarning
from safe_tuner.study.trial import FINISHED, Trial, Values
from safe_tuner.study.variables import AtLeast, AtMost, Between, Domain, Limit, OneOf, Range
from safe_tuner.tuning.tuner import Tuner

try:
    from gest_api import vocs as kinds
    from gest_api.generator import Generator
except ImportError as error:
    raise ImportError('this needs gest-api: run pip install ".[gest]" in the checkout') from error

__all__ = ["SafeGenerator"]


class SafeGenerator(Generator):
    """Suggests one certified point at a time. `tuner` is the `Tuner` behind it.

    Args:
        vocs: The variables, at most one objective, and the constraints.
        start: Values of the variables that are known to be safe, or a list of them.
        **options: Further arguments of `Tuner`, such as `noise`, `seed` or `directory`.
    """

    def __init__(
        self, vocs: Any, start: Mapping[str, float] | Sequence[Mapping[str, float]], **options: Any
    ) -> None:
        super().__init__(vocs)
        self.vocs = vocs
        limits = {name: _limit(constraint) for name, constraint in vocs.constraints.items()}
        for name, objective in vocs.objectives.items():
            options[
                "maximize" if isinstance(objective, kinds.MaximizeObjective) else "minimize"
            ] = name
        domains = {name: _domain(variable) for name, variable in vocs.variables.items()}
        self.tuner = Tuner(domains, start, constraints=limits, **options)
        self._suggested: Trial | None = None

    def _validate_vocs(self, vocs: Any) -> None:
        objectives = list(vocs.objectives.values())
        if len(objectives) > 1 or any(isinstance(o, kinds.ExploreObjective) for o in objectives):
            raise InputError(
                "give one objective to minimize or maximize, or none to map the safe set"
            )
        for name, variable in vocs.variables.items():
            if isinstance(variable, kinds.ContextualVariable):
                raise InputError(
                    f"{name!r} is contextual: it is not known when a point is certified"
                )

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """The next point, with the constants.

        Args:
            num_points: 1 or None, since each certificate rests on the result before it.
        """
        if num_points not in (None, 1):
            raise InputError(f"safe points come one at a time, not {num_points}; use one worker")
        trial = self.tuner.ask()
        if self._suggested and self._suggested.number == trial.number:
            warnings.warn(
                f"the point {checks.describe(trial.params)} was suggested before, and no result "
                "came. If it may have crashed the machine, ingest it with NaN as its results",
                SafetyWarning,
                stacklevel=2,
            )
        self._suggested = trial
        point = {
            name: int(value) if _is_whole(self.vocs.variables[name]) else value
            for name, value in trial.params.items()
        }
        return [point | {name: constant.value for name, constant in self.vocs.constants.items()}]

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Record evaluated points, whoever chose them.

        Args:
            results: Each point with its outputs. NaN, None or Xopt's error flag make it failed.
        """
        refusals = []
        for result in results:  # One bad row must not cost the readings after it.
            try:
                self._record(result)
            except InputError as error:
                refusals.append(error)
        if refusals:
            raise InputError("; ".join(map(str, refusals[:5])))

    def add_data(self, data: Any) -> None:
        """Take Xopt's earlier data, except what a resumed study already holds.

        Args:
            data: A pandas table with a row for each point.
        """
        held = [t for t in self.tuner.history if t.status in (*FINISHED, "withdrawn")]
        new = []
        for result in data.to_dict("records"):
            if same := next((trial for trial in held if self._is_held_as(result, trial)), None):
                held.remove(same)
            else:
                new.append(result)
        self.ingest(new)

    def finalize(self) -> None:
        """Wait for TensorBoard's last picture."""
        self.tuner.flush()

    def _record(self, result: Mapping[str, Any]) -> None:
        params, metrics = self._params(result), self._metrics(result)
        failed = result.get("xopt_error") == 1
        error = str(result.get("xopt_error_str", "")).strip() if failed else ""
        note, pending = error.rpartition("\n")[2], self.tuner.pending
        if pending and pending.params == params:
            self.tuner.tell(pending, metrics, failed=failed, note=note)
        else:
            self.tuner.add(params, metrics, failed=failed, note=note)

    def _is_held_as(self, result: Mapping[str, Any], trial: Trial) -> bool:
        """The same gains with the same readings, but for the last digits, which a file may lose."""
        if result.get("xopt_error") == 1 and trial.status in ("safe", "violated"):
            return False
        given, held = self._params(result) | self._metrics(result), trial.params | trial.metrics
        names = [*self.vocs.variables, *self.vocs.objectives, *self.vocs.constraints]
        pairs = (
            [
                checks.number(values.get(name, math.nan), repr(name), finite=False)
                for values in (given, held)
            ]
            for name in names
        )
        return all(
            math.isclose(a, b, rel_tol=1e-12) or (math.isnan(a) and math.isnan(b)) for a, b in pairs
        )

    def _metrics(self, result: Mapping[str, Any]) -> Values:
        names = (n for n in [*self.vocs.objectives, *self.vocs.constraints] if n in result)
        return {name: math.nan if result[name] is None else result[name] for name in names}

    def _params(self, result: Mapping[str, Any]) -> Values:
        return {name: result[name] for name in self.vocs.variables if name in result}


def _is_whole(variable: Any) -> bool:
    values = getattr(variable, "values", [0.0])
    return variable.dtype in (int, "int", "int32", "int64") or all(type(v) is int for v in values)


def _domain(variable: Any) -> Domain:
    if isinstance(variable, kinds.DiscreteVariable):
        return OneOf(list(variable.values))
    low, high = variable.domain
    return (
        Range(math.ceil(low), math.floor(high), step=1) if _is_whole(variable) else Range(low, high)
    )


def _limit(constraint: Any) -> Limit:
    if isinstance(constraint, kinds.BoundsConstraint):
        return Between(*constraint.range)
    is_upper = isinstance(constraint, kinds.LessThanConstraint)
    return (AtMost if is_upper else AtLeast)(constraint.value)
