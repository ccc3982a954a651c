"""A twin of the loop, learned from the logs of the study's own trials."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from safe_tuner.controllers import FunctionController
from safe_tuner.controllers.composition import steps_of
from safe_tuner.identification.recording import NotIdentifiable
from safe_tuner.rollout.aggregate import reduced
from safe_tuner.rollout.controller import inputs_of
from safe_tuner.rollout.formula import signals_in
from safe_tuner.rollout.metric import Metric, value_of
from safe_tuner.rollout.metrics import METRICS, DecayRate, Lowest, Return
from safe_tuner.rollout.rollout import Rollout
from safe_tuner.rollout.signals import Selector
from safe_tuner.rollout.trajectory import Trajectory
from safe_tuner.study import checks
from safe_tuner.study.errors import InputError, SafetyWarning
from safe_tuner.study.twin import MARGINS, MODULUS_MARGIN, Situation
from safe_tuner.study.variables import Limit
from safe_tuner.twins.learned import description, from_rollout
from safe_tuner.twins.learned.acting_gains import Ran, unmoved_gains
from safe_tuner.twins.learned.angles import unwrapped
from safe_tuner.twins.learned.declaration import REDUCTIONS, WHOLE, Declaration
from safe_tuner.twins.learned.declined import Declined
from safe_tuner.twins.learned.episode import (
    MOST_STORED_ROWS,
    RESERVED,
    Episode,
    StoredLog,
    pack,
    unpack,
)
from safe_tuner.twins.learned.experiments import same_experiment
from safe_tuner.twins.learned.fitting import Fitting
from safe_tuner.twins.learned.forecast import Forecast, quietly
from safe_tuner.twins.learned.held_action import HELD, at_its_steps
from safe_tuner.twins.learned.mix_ups import check_columns
from safe_tuner.twins.learned.pid.unknown_gains import ReadGains, gains_in
from safe_tuner.twins.learned.reading import columns_of, read_log
from safe_tuner.twins.learned.scoring import Batch
from safe_tuner.twins.learned.selection import Record, usable

_MAGNITUDES = set(METRICS.values()) - {Return, Lowest, DecayRate}

Reading = tuple[dict[str, float], StoredLog, list[str]]


class LearnedTwin:
    """Predicts the response at gains that were never tried, from the logs of those that were.

    A row of a log holds what the controller read at that time, and the action that it then gave.

    Args:
        controller: The law that the machine runs, reading signals by name. A plain
            `function(signals, params)` will do; it is far quicker if it also works on arrays.
        metrics: Name -> function of a `Trajectory`.
        action_range: (lowest, highest) of the action, or one such pair for each action.
        action: The log's column that holds the action, or one column for each action.
        inputs: Signals that the loop does not drive. A built-in controller's set-points and
            feed-forward signals count as such, and so does a signal named "setpoint".
        period: The controller's period in seconds, if it is not the logger's.
        reference: The number of the trial whose set-point record is the test on which gains are
            compared. By default the first.
    """

    def __init__(
        self,
        controller: Any,
        metrics: Mapping[str, Metric],
        action_range: Sequence[float] | Sequence[Sequence[float]] | None = None,
        *,
        action: str | Sequence[str] = "action",
        inputs: Sequence[str] = (),
        period: float | None = None,
        reference: int | None = None,
    ) -> None:
        if not hasattr(controller, "start"):
            controller = FunctionController(controller)
        columns = {name: name for name in inputs_of(controller)}
        if unnamed := [name for name in columns if not isinstance(name, str)]:
            raise InputError(
                f"the controller reads {unnamed[0]!r}, but a log has only names: give it a "
                "signal's name, as in PID('output', setpoint='setpoint')"
            )
        if reserved := [name for name in columns if name in RESERVED]:
            raise InputError(f"the controller cannot read {reserved[0]!r}; log it by another name")
        given = [*_names(inputs, "inputs"), *map(str, description.commands(controller)), "setpoint"]
        self._further: Mapping[str, Selector] = {}
        self._declaration = Declaration(
            controller,
            _checked_metrics(metrics),
            _checked_range(action_range),
            _names(action, "action") or ("action",),
            tuple(dict.fromkeys(given)),
            columns,
            **_checked_options(period, reference),
        )

    @classmethod
    def of(cls, rollout: Rollout) -> Self:
        """The twin of a simulation, which already has the controller, the metrics and the logs.

        Args:
            rollout: The `measure` of the study.
        """
        if not isinstance(rollout, Rollout):
            raise InputError(f"LearnedTwin.of needs a Rollout, not {rollout!r}")
        twin = cls.__new__(cls)
        twin._declaration, twin._further = from_rollout.declare(rollout)
        return twin

    @property
    def metrics(self) -> tuple[str, ...]:
        """The names of the metrics that it computes from a log."""
        return tuple(self._declaration.metrics)

    @property
    def steps(self) -> dict[str, float]:
        """Gain -> the step in which the controller takes it, where it has one."""
        return steps_of(self._declaration.controller)

    def read(self, log: Any) -> Reading:
        """A log's metrics, the thinned log to store, and a note for each thing that was mended.

        Args:
            log: "time", the action and each signal, as a mapping of arrays or a data frame.
        """
        declaration, columns = self._declaration, columns_of(log)
        signals = [name for name in declaration.read(columns) if name.partition("[")[0] != "action"]
        episode, notes = read_log(columns, declaration.actions, signals, declaration.angles)
        check_columns(episode, declaration.angles)
        actions, ranges = len(episode.actions), len(declaration.action_range)
        if ranges not in (1, actions):
            raise InputError(f"the log has {actions} actions, and action_range has {ranges}")
        loop = declaration.loop(episode.dt, actions)
        trajectory = Batch.of(episode, loop).trajectory()
        if not actions:
            _check_needs_no_action(declaration.metrics, trajectory)
        metrics = {n: value_of(n, metric, trajectory) for n, metric in declaration.metrics.items()}
        rows, episode = len(episode), at_its_steps(episode, declaration.period)
        held = {HELD: np.array([episode.dt])} if len(episode) < rows else {}
        if len(episode) > MOST_STORED_ROWS:  # Thinning would spread a kick that was clipped away.
            episode = replace(episode, actions=episode.actions.T.clip(loop.low, loop.high).T)
        return metrics, _stored([episode], metrics) | held, notes

    def read_trajectories(self, trajectories: Sequence[Trajectory]) -> Reading:
        """As `read`, for a rollout's trial. The log is empty if it crashed or was rescued.

        Args:
            trajectories: Its episodes, as in the `trajectories` of its measurement.
        """
        declaration = self._declaration
        metrics = {
            name: reduced(
                [value_of(name, metric, each) for each in trajectories],
                declaration.reductions.get(name, "mean"),
            )
            for name, metric in declaration.metrics.items()
        }
        if declaration.obstacle:
            return metrics, {}, []
        episodes = [from_rollout.episode_of(each, self._further) for each in trajectories]
        sound = [unwrapped(each, declaration.angles) for each in episodes if each is not None]
        return metrics, _stored(sound, metrics) if len(sound) == len(episodes) else {}, []

    def gains(self, log: Any) -> dict[str, float]:
        """The gains of a `PID` that ran in a log, in the declared form and units.

        It warns if they are only estimates.

        Args:
            log: As for `read`. It needs the action, and a step or a disturbance.
        """
        gains, caveat, _ = self._read_gains(log)
        if caveat:
            warnings.warn(caveat, SafetyWarning, stacklevel=2)
        return gains

    def _read_gains(self, log: Any) -> ReadGains:
        with quietly():
            return gains_in(self._declaration, unpack(self.read(log)[1])[0])

    def traces(self, stored: StoredLog) -> dict[str, Any]:
        """A stored log's signals and actions by name, for the report.

        Args:
            stored: What `read` gave.
        """
        episode = unpack(stored)[0]
        actions = dict(zip(self._declaration.actions, episode.actions, strict=False))
        return {"time": episode.dt * np.arange(len(episode)), **episode.signals, **actions}

    def same_experiment(self, one: StoredLog, other: StoredLog) -> bool:
        """Whether two stored logs have the same length, set-point record and start.

        Args:
            one: What `read` gave.
            other: Likewise.
        """
        first, second = unpack(one), unpack(other)
        declaration, shared = self._declaration, first[0].signals.keys() & second[0].signals.keys()
        inputs = {*signals_in(declaration.inputs, shared), *declaration.targets(shared)}
        read = set(declaration.read(shared)) - {"reward"}
        return same_experiment(first, second, inputs, (read or shared) & shared - inputs)

    def _unmoved_gains(self, new: Ran, earlier: Sequence[Ran]) -> list[list[str]]:
        with quietly():
            return unmoved_gains(self._declaration, new, earlier)

    def forecast(self, situation: Situation) -> Forecast:
        """What `fit` gives for a study's trials, unless their logs belie their metrics.

        Args:
            situation: The trials in one context.
        """
        reference, definition = situation.reference, situation.definition
        belied = _belied(situation)
        if definition.objective in belied:
            return Forecast({"*": belied[definition.objective]})
        records: list[Any] = [
            (t.number, t.params, {}, t.status, situation.store.log(t.number))
            for t in situation.trials
        ]
        found = self.fit(
            records, definition.seed, reference=reference.number if reference else None
        )
        limits: dict[str, list[Limit]] = {}
        for metric, side in definition.sides.values():
            limits.setdefault(metric, []).append(side)
        metrics = self._declaration.metrics.items()
        magnitudes = [name for name, metric in metrics if type(metric) in _MAGNITUDES]
        return replace(
            found, declined=found.declined | belied, limits=limits, magnitudes=magnitudes
        )

    def fit(
        self,
        records: Sequence[Sequence[Any]],
        seed: int = 0,
        *,
        reference: int | None = None,
        context: Mapping[str, float] | None = None,
        draws: int = 16,
    ) -> Forecast:
        """The forecast that the logs support. It depends on its arguments alone.

        Args:
            records: (number, params, context, status, stored log or None) for each trial.
            seed: Fixes the draws.
            reference: The trial near which it should be most exact, such as the best one. By
                default, or if that has no log, the latest safe one.
            context: Only trials in this context count; by default those in the reference's.
            draws: How many plants to draw.
        """
        count = checks.whole(draws, "draws", least=1)
        if self._declaration.obstacle:
            return Forecast({"*": self._declaration.obstacle})
        try:
            trials = usable([Record(*record) for record in records], reference, context)
            with quietly():
                fitting = Fitting(self._declaration, trials, count, seed)
            return Forecast(fitting.declined, fitting, self._declaration.test)
        except Declined as reason:
            return Forecast({"*": str(reason)}, odd_logs=reason.left_out, odd_gains=reason.misnoted)
        except NotIdentifiable as reason:
            return Forecast({"*": str(reason)})
        except np.linalg.LinAlgError:
            return Forecast({"*": "the logs show too little motion to learn the plant from"})

    def describe(self) -> dict[str, Any]:
        """The declaration as JSON. Code is marked with {"use": "code"}, and is not stored."""
        declaration = self._declaration
        options = {"period": declaration.period, "reference": declaration.test}
        return description.to_json(
            {
                "use": "learned",
                "controller": description.describe(declaration.controller),
                "metrics": {n: description.describe(m) for n, m in declaration.metrics.items()},
                "action_range": declaration.action_range,
                "action": declaration.actions,
                "inputs": declaration.inputs,
                "columns": [[s, n] for s, n in declaration.columns.items() if not callable(s)],
                "observation": declaration.observation,
                "further": {n: s for n, s in self._further.items() if not callable(s)},
                "aggregate": declaration.reductions,
                "obstacle": declaration.obstacle,
            }
            # Left out unless given, so that a study that was stored without them is the same.
            | {name: value for name, value in options.items() if value is not None}
        )

    @classmethod
    def from_description(cls, described: Mapping[str, Any]) -> Self:
        """The twin that `describe` described. One with a user's code in it is refused.

        Args:
            described: What `describe` gave.
        """
        try:
            given = description.from_json(described)
            metrics = checks.named(described["metrics"], "metrics")
            declaration = Declaration(
                description.rebuild_controller(described["controller"]),
                {name: description.rebuild_metric(name, entry) for name, entry in metrics.items()},
                _checked_range(given["action_range"]),
                _names(given["action"], "action"),
                _names(given["inputs"], "inputs"),
                dict(given["columns"]),
                _names(given["observation"], "observation"),
                **_checked_options(given.get("period"), given.get("reference")),
            )
            kinds = checks.named(given["aggregate"], "aggregate")
            reductions = {n: checks.known(k, REDUCTIONS, "aggregate") for n, k in kinds.items()}
            twin = cls.__new__(cls)
            twin._declaration = replace(
                declaration, reductions=reductions, obstacle=given["obstacle"]
            )
            twin._further = checks.named(given["further"], "further")
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, RecursionError) as error:
            raise InputError(f"this does not describe a learned twin: {error!r}") from None
        return twin


def _belied(situation: Situation) -> dict[str, str]:
    """The metrics that were told as something quite other than the best trial's log gives."""
    trial, belied = situation.reference, {}
    log = (trial and situation.store.log(trial.number)) or {}
    for name in situation.definition.metrics:
        if trial and name in trial.metrics and WHOLE + name in log:
            told, logged = trial.metrics[name], float(log[WHOLE + name][0])
            limit = situation.definition.constraints.get(name)
            if abs(told - logged) > 0.25 * max(abs(told), abs(limit.limit) if limit else 0):
                belied[name] = (
                    f"trial {trial.number} was told with {name} = {told:.4g}, but its log gives "
                    f"{logged:.4g}: the log is of another plant or trial, or the metric is another"
                )
    return belied


def _check_needs_no_action(metrics: Mapping[str, Metric], trajectory: Trajectory) -> None:
    steps, endless = len(trajectory.actions), np.full(1, np.inf)
    loop = replace(trajectory.loop, low=-endless, high=endless)
    for name, metric in metrics.items():
        ramps: list[Any] = [slope * np.arange(steps)[:, None] for slope in (1.0, -2.0)]
        one, other = (metric(replace(trajectory, actions=ramp, loop=loop)) for ramp in ramps)
        if one != other and not math.isnan(one):
            raise InputError(f"the log has no 'action', which the metric {name!r} needs")


def _stored(episodes: Sequence[Episode], metrics: Mapping[str, float]) -> StoredLog:
    table = pack([episode.fit_to_store() for episode in episodes])
    return table | {WHOLE + name: np.array([value]) for name, value in metrics.items()}


def _names(given: Any, what: str) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{what} must be a name or a list of names, not {given!r}")
    return tuple(dict.fromkeys(names))


def _checked_options(period: Any, reference: Any) -> dict[str, Any]:
    return {
        "period": period if period is None else checks.positive(period, "period"),
        "test": reference if reference is None else checks.whole(reference, "reference", least=1),
    }


def _checked_metrics(metrics: Any) -> dict[str, Metric]:
    named = checks.named(metrics, "metrics")
    for name, metric in named.items():
        if not callable(metric):
            raise InputError(f"metric {name!r} must be a function of a trajectory, not {metric!r}")
        if name in (*MARGINS, MODULUS_MARGIN):
            raise InputError(f"the twin works out {name!r} itself; give your metric another name")
    return named


def _checked_range(given: Any) -> tuple[tuple[float, float], ...]:
    if given is None:
        return ((-math.inf, math.inf),)
    try:
        pairs = np.array(given, float, ndmin=2)
    except (TypeError, ValueError):
        pairs = np.zeros((1, 1))
    if pairs.shape[1:] != (2,) or not len(pairs) or not (pairs[:, 0] < pairs[:, 1]).all():
        raise InputError(
            f"action_range must be (lowest, highest), or one such pair for each action: {given!r}"
        )
    return tuple((low, high) for low, high in pairs.tolist())
