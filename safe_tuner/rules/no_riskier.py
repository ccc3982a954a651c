"""No riskier: where chance leaves even the start in doubt, gains that do better are as safe.

The alternative would be to repeat the start, which is the more likely to break the limit.
"""

import numpy as np

from safe_tuner.models.builder import Models
from safe_tuner.models.gp import Posterior
from safe_tuner.models.metric_model import MetricModel
from safe_tuner.models.space import Mask
from safe_tuner.models.twin_model import TwinProcess


def no_riskier(models: Models, model: MetricModel, at: Posterior, beta: float) -> Mask:
    """Where a limit's margin is at least the start's, both as expected and at its worst."""
    definition = models.evidence.definition
    has_logs = isinstance(model.gp, TwinProcess) and model.gp.has_logs
    starts = [definition.is_start(trial.params, trial.context) for trial in models.trials]
    if not (has_logs and any(starts)) or definition.contexts:
        return np.zeros(len(at.points), dtype=bool)
    start = model.gp.posterior(models.points[starts])
    worst = (start.mean - beta * model.spread(start)).max()
    return (at.mean >= max(start.mean.max(), 0)) & (at.mean - beta * model.spread(at) >= worst)
