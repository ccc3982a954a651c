"""What a study's twins make of one context: their forecasts, their record, and who is trusted."""

from dataclasses import replace

import numpy as np

from safe_tuner.advice.consultation import Consultation
from safe_tuner.models.builder import Models
from safe_tuner.models.metric_model import MetricModel
from safe_tuner.models.readings import Readings
from safe_tuner.models.twin_model import Draws, TwinProcess, twin_model
from safe_tuner.rules import trust
from safe_tuner.rules.robustness import Robustness, shown_to_keep
from safe_tuner.study.definition import LEARNED
from safe_tuner.study.trial import Trial, Values
from safe_tuner.study.twin import NEEDS_OTHER_GAINS, Rerun, margins_among

_LATEST = 60  # trials that a twin's error is learned from
_MOST_HELD_OUT = 5  # old recordings that are predicted from the others
_TRUSTED = "the {} is trusted for "


class Guidance:
    """`models` are the scalar ones, but for each metric in `trusted`, which names its twin."""

    def __init__(self, scalar: Models, consultation: Consultation) -> None:
        self._scalar, definition = scalar, scalar.evidence.definition
        self.situation, self.logs = consultation.situation, consultation.logs
        self.unconfirmed = consultation.unconfirmed
        trials, context, self._reruns = scalar.trials, self.situation.context, consultation.reruns
        self._rows = [row for row, t in enumerate(trials) if definition.same(context, t.context)]
        # A twin is asked only about gains in the box, though it learns from every log.
        self._rows = [row for row in self._rows if definition.in_box(trials[row].params)]
        kept = [row for row in self._rows if scalar.evidence.kept_limits[row]]
        kept = [row for row in kept if definition.allows(trials[row].params)] or kept
        kept = kept or self._rows[:1]  # A start whose readings all broke a limit has margins too.
        self.draws = {
            name: Draws(
                forecast, scalar.space, [*definition.metrics, *margins_among(forecast.metrics)]
            )
            for name, forecast in consultation.forecasts.items()
        }
        self._held_out = self._old_recordings_foreseen()
        self.records = {
            (twin, metric): trust.verdicts(scalar, self._foreseen(twin, metric), metric)
            for twin in self.draws
            for metric in definition.metrics
        }
        self._built: dict[tuple[str, str, str | None], MetricModel] = {}
        self.trusted = {m: twin for m in definition.metrics if (twin := self._best_twin(m))}
        self.models = self._guided()
        self.robustness = None
        if kept and LEARNED in self.draws and self.draws[LEARNED].forecast.metrics:
            vouched = shown_to_keep(scalar.evidence, definition.margins)[kept]
            trusted = LEARNED in self.trusted.values() or self.models.is_first_step
            self.robustness = Robustness(
                self.draws[LEARNED], definition.margins, scalar.points[kept], vouched, trusted
            )

    def forecasts(
        self, inputs: Values, reruns: dict[str, Rerun]
    ) -> dict[str, dict[str, list[float]]]:
        """Each twin's mean, corrected by its errors so far, and its own sd, for the record.

        With `reruns` they are for the experiment that the trial ran.
        """
        point = self._scalar.space.points([inputs])
        found: dict[str, dict[str, list[float]]] = {}
        for twin in self.draws:
            for metric in self._offered(twin):
                model = self._model(twin, metric, metric if metric in self._scalar.limits else None)
                assert isinstance(model.gp, TwinProcess)
                mean = model.gp.mean(point)
                sd = np.linalg.norm(model.gp.moments(point)[1]) / model.warp.slope(mean)[0]
                value = float(model.warp.to_metric(mean)[0])
                if rerun := reruns.get(metric):
                    value = rerun.reversed().carried(value, metric not in self._scalar.limits)
                    sd = rerun.sd if twin == LEARNED else sd
                found.setdefault(twin, {})[metric] = [value, float(sd)]
        return found

    def untrusted(self) -> dict[str, str]:
        """Metric -> why no twin guides it."""
        metrics = self._scalar.evidence.definition.metrics
        return {
            metric: "; ".join(self._objection(twin, metric) for twin in self.draws)
            for metric in metrics
            if metric not in self.trusted
        }

    def words(self) -> str:
        """For a trial's `why`."""
        parts = []
        by_reason: dict[str, list[str]] = {}
        for twin in dict.fromkeys(self.trusted.values()):
            guided = [metric for metric, name in self.trusted.items() if name == twin]
            parts.append(_TRUSTED.format(twin) + ", ".join(guided))
        for metric, reason in self.untrusted().items():
            by_reason.setdefault(reason, []).append(metric)
        for reason, metrics in by_reason.items():
            which = "" if len(by_reason) == 1 and not self.trusted else f" for {', '.join(metrics)}"
            parts.append(f"no twin is trusted{which}: {reason}")
        return "; ".join(parts)

    def troubles(self) -> list[str]:
        """What the user can mend, or must know: odd logs, and twins that stand down."""
        found: list[str] = list(self.logs.remarks) if self.logs else []
        manual = self.logs.manual if self.logs else ()
        found += [
            f"the action of trial {trial.number} moves only in a few steps, so it is taken for a "
            "bump test, and says nothing about its gains. If the loop was closed, use a larger "
            "step of the set-point, or log the action with more digits"
            for trial in self.situation.trials
            if trial.number in manual and trial.reason != "added"
        ]
        for twin, draws in self.draws.items():
            if (reason := draws.forecast.declined.get("*")) and not self.waits:
                found.append(f"the {twin} stands down: {reason}")
        return sorted(found)

    def missing_margins(self) -> dict[str, str]:
        """Limited margin -> why the learned twin does not give it."""
        names = self._scalar.evidence.definition.margins
        if not names:
            return {}
        forecast = self.draws[LEARNED].forecast
        reason = forecast.declined.get("*", "no trial has run within the ranges yet")
        missing = (name for name in names if not self.robustness or name not in forecast.metrics)
        return {name: forecast.declined.get(name, reason) for name in missing}

    @property
    def waits(self) -> bool:
        """Whether the learned twin lacks only a log at other gains, and none have run yet."""
        if not self.logs or self.draws[LEARNED].forecast.declined.get("*") != NEEDS_OTHER_GAINS:
            return False
        ran = [row for row in self._rows if not self._scalar.trials[row].failed]
        return len(np.unique(self._scalar.points[ran][:, : self._scalar.space.tuned], axis=0)) < 2

    @property
    def serves_all(self) -> bool:
        """Whether each metric has a twin that is trusted, has yet to be tested, or reads logs."""
        return all(
            metric in self.trusted
            or (self.logs and metric in self._offered(LEARNED))
            or any(metric in self._offered(t) and not self.records[t, metric] for t in self.draws)
            for metric in self._scalar.evidence.definition.metrics
        )

    @property
    def is_proven_by_old_recordings(self) -> bool:
        has_a_base = any(self._scalar.evidence.kept_limits[row] for row in self._rows)
        return bool(self._held_out and has_a_base and self.knows_the_plant and not self.unconfirmed)

    @property
    def knows_the_plant(self) -> bool:
        """Whether the learned twin is trusted for every metric: its last prediction held."""
        metrics = self._scalar.evidence.definition.metrics
        return all(
            m in self.trusted and trust.is_trusted(self.records.get((LEARNED, m), []))
            for m in metrics
        )

    def _old_recordings_foreseen(self) -> dict[int, dict[str, list[float]]]:
        """By row: the best of those that nothing predicted before they were told, the best last."""
        trials, definition = self._scalar.evidence.compared, self._scalar.evidence.definition
        tested = sum(LEARNED in trials[row].forecasts for row in self._rows)
        if not self.logs or tested >= _MOST_HELD_OUT:
            return {}

        def merit(row: int) -> tuple[bool, float]:
            reading = trials[row].reading(definition.objective or "") or 0.0
            return trials[row].status == "safe", definition.direction * reading

        old = [r for r in self._rows if trials[r].reason == "added" and not trials[r].forecasts]
        old = [row for row in old if self.situation.store.log(trials[row].number)]
        found = {
            r: self.logs.held_out(trials[r].number)
            for r in sorted(old, key=merit)[-_MOST_HELD_OUT:]
        }
        return {row: own for row, own in found.items() if own}

    def _foreseen(self, twin: str, metric: str) -> dict[int, trust.Foreseen]:
        """By row, in the order in which they count."""
        evidence, held_out = self._scalar.evidence, self._held_out if twin == LEARNED else {}
        rows = list(dict.fromkeys([*held_out, *self._rows[:3], *self._rows[-_LATEST:]]))
        chances = np.zeros(len(rows))
        if twin == LEARNED and metric in self.draws[twin].forecast.metrics and rows:
            chances = np.nan_to_num(
                self.draws[twin].at(self._scalar.points[rows], metric).std(axis=1)
            )
        found = {}
        for row, chance in zip(rows, chances.tolist(), strict=True):
            trial = evidence.trials[row]
            told = held_out.get(row) or trial.forecasts.get(twin, {})
            mean, sd = told.get(metric, [np.nan, np.nan])
            if rerun := self._reruns.get(trial.number, {}).get(metric):
                by_factor = metric not in evidence.definition.constraints
                scale = rerun.carried(1.0, by_factor) - rerun.carried(0.0, by_factor)
                mean, sd, chance = rerun.carried(mean, by_factor), scale * sd, scale * rerun.sd
            found[row] = trust.Foreseen(mean, sd, chance, row in held_out)
        return found

    def _offered(self, twin: str) -> list[str]:
        """An explicit prior is used as given, with no twin."""
        definition, offered = self._scalar.evidence.definition, self.draws[twin].forecast.metrics
        read = {name for row in self._rows for name in self._scalar.trials[row].metrics}
        return [
            m
            for m in definition.metrics
            if m in offered and m in read and m not in definition.priors
        ]

    def _objection(self, twin: str, metric: str) -> str:
        declined, record = self.draws[twin].forecast.declined, self.records[twin, metric]
        if reason := declined.get("*") or declined.get(metric):
            return f"the {twin} stands down: {reason}"
        if metric not in self._offered(twin) and self._rows:
            return f"the {twin} does not predict it"
        if not record:
            return f"the {twin} has not predicted a new trial yet"
        miss = next(verdict for verdict in reversed(record) if not verdict.hit)
        outcome = "failed" if np.isnan(miss.measured) else f"was {miss.measured:.4g}"
        return f"in trial {miss.trial} the {twin} predicted {miss.predicted:.4g}, and it {outcome}"

    def _best_twin(self, metric: str) -> str | None:
        def error(twin: str) -> float:
            recent = self.records[twin, metric][-4:]
            return float(np.nanmean([abs(v.predicted - v.measured) for v in recent]))

        offering = (twin for twin in self.draws if metric in self._offered(twin))
        trusted = [twin for twin in offering if trust.is_trusted(self.records[twin, metric])]
        return min(trusted, key=error, default=None)

    def _guided(self) -> Models:
        scalar, objective = self._scalar, self._scalar.evidence.definition.objective or ""
        guides, limits, strides = dict(self.trusted), dict(scalar.limits), {}
        first_step = 0.0
        if self.logs and len(np.unique(scalar.points[self._rows], axis=0)) == 1:
            # Until it is tested it earns no stride, but it may choose the first short step.
            guides = dict.fromkeys(self._offered(LEARNED), LEARNED) | guides
            if guides and (factor := scalar.evidence.definition.safety.first_step):
                first_step = trust.first_stride(factor, self.logs.explained)
        for metric, twin in guides.items():
            # A flat limit is easy to predict, so the objective must bear the twin out as well.
            records = [self.records[twin, metric], self.records.get((twin, objective), [])]
            strides[metric] = trust.earned_stride(records, twin == LEARNED, scalar.space.spread)
            strides[metric] = max(strides[metric], first_step)
        for side, (metric, _) in scalar.evidence.definition.sides.items():
            if metric in guides:
                limits[side] = self._model(guides[metric], metric, side)
                strides[side] = strides[metric]
        twin = guides.get(objective, "")
        budgets = (self.draws[twin].forecast.budget for twin in self.draws)
        costly = guides or scalar.evidence.definition.margins
        return replace(
            scalar,
            limits=limits,
            objective=self._model(twin, objective, None) if twin else scalar.objective,
            earned=strides,
            is_first_step=bool(first_step),
            budget=min(filter(None, budgets), default=None) if costly else None,
        )

    def _model(self, twin: str, metric: str, side: str | None) -> MetricModel:
        """Of the limit with the name `side`, or else of the objective."""
        if (twin, metric, side) not in self._built:
            scalar, trials = self._scalar, self._scalar.trials
            told = [row for row, t in enumerate(trials) if t.failed or metric in t.metrics]
            here = np.isin(told, self._rows[:3] + self._rows[-_LATEST:])
            seen = Readings.of(scalar.evidence, scalar.points, metric)[here]
            foreseen, unknown = self._foreseen(twin, metric), (np.nan, np.nan)
            record = [foreseen.get(row, unknown)[:2] for row in told]
            plain = scalar.limits[side] if side else scalar.objective
            assert plain
            self._built[twin, metric, side] = twin_model(
                self.draws[twin],
                metric,
                plain,
                side is not None,
                seen,
                np.array(record)[here],
                scalar.space,
            )
        return self._built[twin, metric, side]


def was_guided(trial: Trial, twin: str, metric: str) -> bool:
    """Whether the twin was the metric's prior when the trial was chosen, as its `why` records."""
    names = trial.why.partition(_TRUSTED.format(twin))[2].removesuffix(")")
    return trial.reason != "start" and f", {metric}, " in f", {names.partition('; ')[0]}, "
