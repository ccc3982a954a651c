"""Everything that the models say about one state of a study. It changes nothing."""

from dataclasses import replace

import numpy as np

from safe_tuner.acquisition.methods import METHODS
from safe_tuner.acquisition.region import Region
from safe_tuner.acquisition.search import Search
from safe_tuner.models.metric_model import MetricModel
from safe_tuner.safety.safe_set import SafeSet
from safe_tuner.study import review
from safe_tuner.study.checks import describe
from safe_tuner.study.errors import InputError, NothingCertified
from safe_tuner.study.trial import Best, Prediction, Trial, Values

_SURPRISE_SDS = 4.5
_WHY = {"expand": "expand the safe set", "improve": "improve the objective"}


class Advisor:
    def __init__(self, safe_set: SafeSet) -> None:
        self.safe_set = safe_set
        self.definition, self.space, self.models = (
            safe_set.definition,
            safe_set.space,
            safe_set.models,
        )

    def model(self, metric: str) -> MetricModel:
        """For a metric with both roles, the model that certifies."""
        model = self.models.limits.get(metric, self.models.objective)
        assert model is not None
        return model

    def propose(self, number: int, context: Values) -> Trial:
        definition, trials = self.definition, self.models.trials
        search = Search(Region(self.safe_set, context), self.random())
        trial = Trial(number, {}, context, "start", safe_share=search.safe_share)
        due = review.start_due(definition, trials, context)
        if not due and len(search.safe):
            pick = METHODS[definition.method.name](search)
            params = self.space.params(pick.point)
            if self.safe_set.contains(params, context):
                trial = replace(trial, reason=pick.reason, gains=pick.gains)
                due = params, _WHY[pick.reason]
        params, why = due or self._fall_back(context)
        return replace(trial, params=params, why=why, predicted=self.predict(params, context))

    def random(self) -> np.random.Generator:
        return np.random.default_rng([self.definition.seed, len(self.models.trials)])

    def predict(self, params: Values, context: Values) -> dict[str, Prediction]:
        """Metrics that were never measured and have no prior are left out."""
        point, predicted = self.space.points([params | context]), {}
        for metric in self.definition.metrics:
            seen = any(trial.reading(metric) is not None for trial in self.models.trials)
            model = self.model(metric)
            if seen or self.definition.priors.get(metric):
                interval = model.interval(point, self.safe_set.beta(model))
                predicted[metric] = Prediction(*(float(end[0]) for end in interval))
        return predicted

    def surprises(self, trial: Trial) -> Values:
        """The limited metrics of a new result that fall well outside their prediction."""
        point, errors = self.space.points([trial.inputs])[0], {}
        for metric, model in self.models.limits.items():
            value = trial.reading(metric)
            if value is not None and trial.status != "aborted" and self._knows_noise(metric):
                with np.errstate(over="ignore"):
                    errors[metric] = model.error(point, value, trial.noise.get(metric))
        return {name: error for name, error in errors.items() if abs(error) > _SURPRISE_SDS}

    def best(self, context: Values) -> Best:
        """The safe trial that the model, and not a single lucky reading, ranks highest."""
        name, objective = self.definition.objective, self.models.objective
        if name is None or objective is None:
            raise InputError("this study has no objective, so no trial is best; see safe_params()")
        trials = self._trusted(context)
        if not trials:
            where = f" for {describe(context)}" if context else ""
            raise NothingCertified(f"nothing is certified{where}: no trial is known to be safe yet")
        points = self.space.points([trial.params | context for trial in trials])
        at = objective.gp.posterior(points)
        ranks = at.mean - at.sd
        # An exact reading is the truth, and needs no model.
        exact = (objective.noise_sd(points) == 0) & [t.context == context for t in trials]
        readings = np.array([trial.metrics[name] for trial in trials])
        best = trials[int(np.argmax(np.where(exact, objective.warp.to_latent(readings), ranks)))]
        fields = vars(best.copy()) | {"predicted": self.predict(best.params, context)}
        return Best(**fields, objective=name)

    def safe_params(self, context: Values) -> Values:
        if self.definition.objective and self._trusted(context):
            best = self.best(context).params
            if self.safe_set.contains(best, context):
                return best
        starts = self.definition.starts_in(context)
        return starts[0] if starts else self.best(context).params

    def _trusted(self, context: Values) -> list[Trial]:
        """Trials that kept the limits, and whose gains are not in doubt in this context."""
        trials = [trial for trial in self.models.trials if trial.status == "safe"]
        points = self.space.points([trial.params | context for trial in trials])
        here = np.array([trial.context == context for trial in trials], dtype=bool)
        plausible = here & ~self.safe_set.keep_out.covers(points)
        for model in self.models.limits.values():
            at = model.gp.posterior(points)
            plausible &= (model.noise_sd(points) == 0) | (at.mean >= 2 * at.sd)
        starts = self.definition.starts_in(context)
        vouched = here & np.array([trial.params in starts for trial in trials], dtype=bool)
        trusted = plausible | vouched | self.safe_set.certifies(points)
        return [trial for trial, keep in zip(trials, trusted, strict=True) if keep]

    def _knows_noise(self, metric: str) -> bool:
        trials = self.models.trials
        if trials and review.declared_noise(self.definition, trials[-1], metric) is not None:
            return True
        sd, freedom = review.repeat_noise(trials, metric)
        return freedom >= (2 if sd else 1)

    def _fall_back(self, context: Values) -> tuple[Values, str]:
        starts = self.definition.starts_in(context)
        where = f" for {describe(context)}" if context else ""
        if not starts:
            raise NothingCertified(
                f"nothing is certified{where}, and no start is given for it. Move there in smaller "
                "steps from a context that has trials, or add() a measurement of safe gains"
            )
        return starts[len(self.models.trials) % len(starts)], (
            f"measure the start again: nothing else is certified{where}. Its margin is too small "
            "against the noise, or the nearest allowed values or measured contexts are too far away"
        )
