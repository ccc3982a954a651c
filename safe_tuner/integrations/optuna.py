"""The tuner as an Optuna sampler."""

import json
import threading
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from safe_tuner.study import checks
from safe_tuner.study.errors import InputError, SafetyWarning
from safe_tuner.study.trial import Trial, Values, as_entry, from_entry
from safe_tuner.study.variables import AtMost, Domain, OneOf, Range
from safe_tuner.tuning.tuner import Tuner

try:
    from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
    from optuna.samplers import BaseSampler
    from optuna.study import Study, StudyDirection
    from optuna.trial import FrozenTrial, TrialState
except ImportError as error:
    raise ImportError('this needs Optuna: run pip install ".[optuna]" in the checkout') from error

__all__ = ["SafeSampler"]

_OBJECTIVE = "value"
_PROPOSAL = "safe_tuner:proposal"
_LOCK = threading.RLock()  # For n_jobs. Not the sampler's own, so that it can be pickled.


class SafeSampler(BaseSampler):
    """Hands out only certified values. `tuner(study)` is the `Tuner` behind it.

    Args:
        search_space: Name -> distribution, for every parameter that the objective suggests.
        start: Values that are known to be safe, or a list of them.
        constraints: The keys of `trial.set_constraint`. Each must stay at or below 0.
        **options: Further arguments of `Tuner`, such as `noise`, `seed` or `directory`.
    """

    def __init__(
        self,
        search_space: Mapping[str, BaseDistribution],
        start: Mapping[str, float] | Sequence[Mapping[str, float]],
        constraints: Sequence[str],
        **options: Any,
    ) -> None:
        self._space = checks.named(search_space, "search_space")
        keys = [constraints] if isinstance(constraints, str) else constraints
        self._limits = dict.fromkeys(keys, AtMost(0.0))
        domains = {name: _domain(name, given) for name, given in self._space.items()}
        self._arguments = dict(options, parameters=domains, start=start, constraints=self._limits)
        self._new_tuner(minimize=_OBJECTIVE, directory=None)  # Refuse early.
        self._tuner: Tuner | None = None
        self._study_name = ""
        self._seen: set[int] = set()
        self._proposals: dict[int, Values] = {}

    def _new_tuner(self, **more: Any) -> Tuner:
        arguments: dict[str, Any] = self._arguments | more
        return Tuner(**arguments)

    def tuner(self, study: Study) -> Tuner:
        """The tuner, which knows every finished trial of the study.

        Args:
            study: The one study that this sampler serves.
        """
        with _LOCK:
            if self._tuner is None:
                self._raise_error_if_multi_objective(study)
                goal = "maximize" if study.direction == StudyDirection.MAXIMIZE else "minimize"
                self._tuner = self._new_tuner(**{goal: _OBJECTIVE})
                self._study_name = study.study_name
                held = {trial.note: trial.params for trial in self._tuner.history}
                self._seen = {
                    t.number for t in _every_trial(study) if held.get(_note(t)) == self._params(t)
                }
            if study.study_name != self._study_name:
                raise InputError(
                    f"this sampler serves the study {self._study_name!r}; make another"
                )
            for trial in _every_trial(study):
                if trial.state.is_finished() and trial.number not in self._seen:
                    try:
                        self._record(self._tuner, trial, trial.state, trial.values)
                    except InputError as error:
                        warnings.warn(f"{_note(trial)} is left out: {error}", stacklevel=2)
            return self._tuner

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, Any]:
        """Empty, so that every suggestion is checked in `sample_independent`.

        Args:
            study: Optuna's study.
            trial: The running trial.
        """
        return {}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Any
    ) -> dict[str, Any]:
        """Empty, like the relative search space.

        Args:
            study: Optuna's study.
            trial: The running trial.
            search_space: The relative search space.
        """
        return {}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: Any
    ) -> Any:
        """One value of the trial's certified point.

        Args:
            study: Optuna's study.
            trial: The running trial.
            param_name: The parameter that the objective asks for.
            param_distribution: Its distribution, which must be that of the search space.
        """
        declared = self._space[checks.known(param_name, self._space, "parameter")]
        if param_distribution != declared:
            raise InputError(f"{param_name!r} is {param_distribution}, but was declared {declared}")
        with _LOCK:
            if trial.number not in self._proposals:
                self._proposals[trial.number] = self._propose(study, trial)
            params = self._proposals[trial.number]
        fixed = trial.params | dict(trial.system_attrs.get("fixed_params", {}))
        if any(fixed[name] != params[name] for name in fixed.keys() & params.keys()):
            raise InputError(
                "a trial with only some parameters fixed is not certified; fix all or none"
            )
        if isinstance(declared, CategoricalDistribution):
            return declared.choices[declared.choices.index(params[param_name])]
        return (
            round(params[param_name])
            if isinstance(declared, IntDistribution)
            else params[param_name]
        )

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Tell the tuner. A trial that failed is failed, and one that was pruned is aborted.

        Args:
            study: Optuna's study.
            trial: The trial that is ending.
            state: How it ends.
            values: Its objective value, if it has one.
        """
        with _LOCK:
            self._record(self.tuner(study), trial, state, values)

    def _propose(self, study: Study, trial: FrozenTrial) -> Values:
        tuner = self.tuner(study)
        running = [other for other in _every_trial(study) if other.state == TrialState.RUNNING]
        for other in running:
            self._keep_bad_news(tuner, other)
        asked = tuner.ask()
        params, entry = asked.params, json.dumps(as_entry(asked))
        # A later sampler must know what was expected of the trial, to judge its result alike.
        study._storage.set_trial_system_attr(trial._trial_id, _PROPOSAL, entry)
        for other in running:
            if all(other.params.get(name) == value for name, value in params.items()):
                warnings.warn(
                    f"{_note(other)} has no result yet, so its values are given again. If they "
                    "may have crashed the machine, tell it as failed",
                    SafetyWarning,
                    stacklevel=2,
                )
        return params

    def _keep_bad_news(self, tuner: Tuner, trial: FrozenTrial) -> None:
        """A trial that broke a limit and never ended would be given again."""
        broken = {k: v for k, v in trial.constraints.items() if k in self._limits and v > 0}
        params, note = self._params(trial), f"{_note(trial)}, unfinished"
        if (
            broken
            and len(params) == len(self._space)
            and all(t.note != note for t in tuner.history)
        ):
            tuner.add(params, broken, aborted=True, note=note)

    def _record(
        self, tuner: Tuner, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        self._seen.add(trial.number)
        self._proposals.pop(trial.number, None)
        params = self._params(trial)
        failed, metrics = state != TrialState.COMPLETE, dict(trial.constraints)
        if failed and len(params) < len(self._space):  # It ended before it had gains to run.
            return
        if not failed and values:
            checks.exactly(metrics, self._limits, "key of set_constraint:")
            metrics[_OBJECTIVE] = values[0]
        how: dict[str, Any] = {"failed": failed, "aborted": state == TrialState.PRUNED}
        if entry := trial.system_attrs.get(_PROPOSAL):
            _reopen(tuner, from_entry(json.loads(entry)), params)
        if (pending := tuner.pending) and pending.params == params:
            tuner.tell(pending, metrics, note=_note(trial), **how)
        else:
            tuner.add(params, metrics, note=_note(trial), **how)

    def _params(self, trial: FrozenTrial) -> Values:
        return {name: trial.params[name] for name in self._space if name in trial.params}


def _every_trial(study: Study) -> list[FrozenTrial]:
    """Under Hyperband, the `get_trials` of the study that a sampler is handed gives one bracket."""
    return study._storage.get_all_trials(study._study_id, deepcopy=False)


def _reopen(tuner: Tuner, asked: Trial, params: Values) -> None:
    """Make an earlier sampler's proposal the open trial, unless it is so already."""
    record = tuner._record
    with record.changing():
        if not record.pending and asked.params == params and tuner._definition.allows(params):
            record.write([replace(asked, number=record.next_number)])


def _note(trial: FrozenTrial) -> str:
    return f"Optuna's trial {trial.number}"


def _domain(name: str, given: Any) -> Domain:
    if isinstance(given, CategoricalDistribution):
        return OneOf([checks.number(choice, f"a choice of {name!r}") for choice in given.choices])
    if not isinstance(given, BaseDistribution):
        raise InputError(f"{name!r} must be one of Optuna's distributions, not {given!r}")
    return Range(**{key: getattr(given, key) for key in ("low", "high", "log", "step")})
