"""Which signals each metric reads, and whether it can be read from a predicted episode."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from safe_tuner.rollout.controller import Loop
from safe_tuner.rollout.metric import signals_of
from safe_tuner.rollout.metrics import METRICS, DecayRate, Effort, Return, Sum
from safe_tuner.twins.learned import scoring
from safe_tuner.twins.learned.declaration import Declaration
from safe_tuner.twins.learned.declined import Declined
from safe_tuner.twins.learned.episode import Episode
from safe_tuner.twins.learned.forecast import Gauge
from safe_tuner.twins.learned.reward import fit_reward
from safe_tuner.twins.learned.scoring import Batch


class Watched(dict[str, Any]):
    """Signals that note in `seen` which of them are read."""

    def __init__(self, signals: Any, seen: set[str]) -> None:
        super().__init__(signals)
        self._seen = seen

    def __getitem__(self, name: str) -> Any:
        self._seen.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401


def make_gauge(
    declaration: Declaration, name: str, trials: Sequence[Sequence[Episode]], whole: float | None
) -> tuple[Gauge, set[str]]:
    """A metric's gauge, and the signals that it needs.

    Args:
        declaration: The twin's.
        name: The metric's.
        trials: The episodes of each, the reference first.
        whole: The metric's value on the reference's log, before that was thinned or cut.
    """
    metric, reference = declaration.metrics[name], trials[0]
    gauge = Gauge(metric, declaration.reduction(name))
    needed = set(signals_of(metric)) & set(reference[0].signals)
    if isinstance(metric, DecayRate):
        return gauge, needed
    loop = declaration.loop(reference[0].dt, len(reference[0].actions))
    logged = Batch.of(reference[0], loop)
    trajectory = logged.trajectory()
    value = _value(metric, replace(trajectory, signals=Watched(trajectory.signals, needed)))
    if not np.isfinite(value):
        raise Declined("it has no finite value on the logged signals, action and reward")
    signals = {signal: values for signal, values in logged.signals.items() if signal in needed}
    if _value(metric, replace(logged, signals=signals).trajectory()) != value:
        needed |= set(logged.signals)
    if _value(metric, replace(logged, rewards=None).trajectory()) != value:
        gauge = replace(gauge, reward=fit_reward([each for trial in trials for each in trial]))
        needed |= gauge.reward.signals if gauge.reward else set()

    at_once = False
    with suppress(LookupError, ValueError):  # such as the overshoot of the action
        quick = scoring.all_at_once(metric, logged)
        at_once = quick is not None and bool(np.isclose(quick, value, rtol=1e-9, atol=0))
    known = type(metric) in METRICS.values() and not isinstance(metric, Effort)
    of_signals = known and not gauge.reward and set(signals_of(metric)) <= set(logged.signals)
    gauge = replace(gauge, at_once=at_once, reads_actions=not of_signals)
    return _anchored(gauge, reference, loop, whole), needed


def _anchored(gauge: Gauge, episodes: Sequence[Episode], loop: Loop, whole: float | None) -> Gauge:
    """Thinning takes steps from a sum, and noise from a peak. The reference shows how much."""
    stored = gauge.reduce([_value(gauge.metric, Batch.of(e, loop).trajectory()) for e in episodes])
    if whole is None or not np.isfinite(whole - stored):
        return gauge
    stride = episodes[0].stride
    if type(gauge.metric) in METRICS.values():
        sums_steps = isinstance(gauge.metric, Sum | Effort | Return)
    else:
        sums_steps = abs(whole - stride * stored) < 0.2 * abs(whole)
    factor = stride if sums_steps else 1
    return replace(gauge, factor=float(factor), offset=float(whole - factor * stored))


def _value(metric: Any, trajectory: Any) -> float:
    try:
        return float(metric(trajectory))
    except Exception:  # A user's metric may need what no log holds, such as the observations.
        return np.nan
