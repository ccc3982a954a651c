"""No riskier: where chance leaves even the start in doubt, gains that do better are as safe.

The alternative would be to repeat the start, which is the more likely to break the limit.
"""

import numpy as np

from safe_tuner.models.builder import Models
from safe_tuner.models.gp import Posterior
from safe_tuner.models.metric_model import MetricModel
from safe_tuner.models.space import Array
from safe_tuner.models.twin_model import TwinProcess


def no_riskier(models: Models, model: MetricModel, at: Posterior, beta: float) -> Array:
    """By how much a limit's margin exceeds the start's, both as expected and at its worst."""
    definition, nowhere = models.evidence.definition, np.full(len(at.points), -np.inf)
    if definition.contexts or not (isinstance(model.gp, TwinProcess) and model.gp.has_logs):
        return nowhere
    starts = [definition.is_start(trial.params, trial.context) for trial in models.trials]
    if not any(starts):
        return nowhere
    start = model.gp.posterior(models.points[starts])
    reach = beta * model.spread(start)
    # A start excuses no more than its own chance, and nothing if it clearly breaks the limit.
    expected = np.maximum(start.mean, 0)
    worst = np.where(start.mean + reach > 0, expected - reach, np.inf).max()
    return np.minimum(at.mean - expected.max(), at.mean - beta * model.spread(at) - worst)
