"""Back off: after a trial that went worse than predicted, the next few are more cautious."""

from safe_tuner.models.builder import Models
from safe_tuner.study.evidence import Evidence
from safe_tuner.study.setbacks import is_setback

# In trials.
_HALF_LIFE, _MEMORY = 2, 20


def recent_loss(models: Models) -> float:
    """1 just after a crash, less after a smaller loss of margin than was predicted, and later."""
    definition, worst = models.evidence.definition, 0.0
    if not definition.safety.self_checks or "back off" in definition.waived:
        return 0.0
    sides = definition.sides
    limits = {name: model for name, model in models.limits.items() if model.learned}
    noises = {name: model.noise_sd(models.points[-1:])[0] for name, model in limits.items()}
    for age, trial in enumerate(reversed(models.trials[-_MEMORY:])):
        misses = [float(trial.failed and bool(trial.predicted))]
        for name, model in limits.items():
            metric, _ = sides[name]
            if metric in trial.predicted and (value := trial.reading(metric)) is not None:
                miss = model.warp.sign * (trial.predicted[metric].mean - value) - 1.5 * noises[name]
                misses.append(min(miss / model.warp.unit, 1))
        worst = max(worst, max(misses) * 0.5 ** (age / _HALF_LIFE))
    return worst


def caution(evidence: Evidence) -> float:
    """Explicit priors have no stride, so a setback raises their beta by this factor instead."""
    if not evidence.definition.safety.self_checks:
        return 1.0
    ages = [age for age, trial in enumerate(reversed(evidence.trials)) if is_setback(trial)]
    return 1.0 + min(1.0, sum(0.3 * 0.5 ** (age / _MEMORY) for age in ages))
