"""SafeOpt (Sui et al. 2015) with several limits, and StageOpt.

Berkenkamp et al., arXiv:1602.04450, and Sui et al., arXiv:1806.07555. As in the ISE-BO paper
(arXiv:2402.15347), the safe set is that of the models; a Lipschitz constant, where one is given,
only decides which points count as expanders.
"""

import numpy as np
from scipy.spatial import KDTree

from safe_tuner.acquisition.pick import Pick
from safe_tuner.acquisition.search import Search
from safe_tuner.models.metric_model import MetricModel
from safe_tuner.models.space import Array, Mask

_BATCH = 32


def safeopt(search: Search) -> Pick:
    """The most uncertain of the potential maximisers and the expanders."""
    models, safe_set = search.region.models, search.region.safe_set
    limits, objective = list(models.limits.values()), models.objective
    widths = relative_widths(search.certified, [*limits, objective] if objective else limits)
    best, floor = int(np.argmax(widths)), -np.inf
    if objective:
        at = objective.gp.posterior(search.certified)
        could_be_best = safe_set.upper(objective, at) >= safe_set.lower(objective, at).max()
        best = int(np.argmax(np.where(could_be_best, widths, -np.inf)))
        floor = widths[best]
    expander = _widest_expander(search, widths, floor)
    row = best if expander is None else expander
    reason = "improve" if expander is None and objective else "expand"
    return Pick(search.certified[row], reason, {"width": float(widths[row])})


def stageopt(search: Search) -> Pick:
    """First the most uncertain expanders, then the upper confidence bound of the objective."""
    models, safe_set = search.region.models, search.region.safe_set
    spent = sum(trial.reason == "expand" for trial in models.trials)
    if models.objective is None:
        return safeopt(search)
    if models.limits and spent < safe_set.definition.method.expansion_trials:
        widths = relative_widths(search.certified, list(models.limits.values()))
        if (row := _widest_expander(search, widths, -np.inf)) is not None:
            return Pick(search.certified[row], "expand", {"width": float(widths[row])})
    upper = safe_set.upper(models.objective, models.objective.gp.posterior(search.certified))
    return Pick(search.certified[np.argmax(upper)], "improve", {})


def relative_widths(points: Array, models: list[MetricModel]) -> Array:
    """The largest share of its prior standard deviation that any model has left."""
    distinct = {id(model): model for model in models}.values()
    return np.max([model.gp.posterior(points).sd / model.prior_sd for model in distinct], axis=0)


def _widest_expander(search: Search, widths: Array, floor: float) -> int | None:
    """Only expanders wider than `floor` could be chosen, so the others are never tested."""
    rows = np.argsort(-widths, kind="stable")
    rows = rows[widths[rows] > floor]
    if not (len(rows) and len(search.targets) and search.region.models.limits):
        return None
    test = _ExpanderTest(search)
    for begin in range(0, len(rows), _BATCH):
        batch = rows[begin : begin + _BATCH]
        if (expands := test(search.certified[batch])).any():
            return int(batch[np.argmax(expands)])
    return None


class _ExpanderTest:
    """Would the most hopeful reading here certify an uncertified point, under every limit?"""

    def __init__(self, search: Search) -> None:
        self._safe_set, self._space = search.region.safe_set, search.region.space
        self._limits = list(search.region.models.limits.values())
        self._slope = self._safe_set.definition.method.lipschitz
        if self._slope is None:
            self._outside = [model.gp.posterior(search.targets) for model in self._limits]
        else:
            self._tree = KDTree(self._on_axes(search.targets), balanced_tree=False)

    def __call__(self, points: Array) -> Mask:
        """(m, d) -> (m,), against the k uncertified targets."""
        expands = np.ones(len(points), dtype=bool)
        for index, model in enumerate(self._limits):
            at = model.gp.posterior(points)
            upper = self._safe_set.upper(model, at)  # (m,)
            if self._slope is not None:
                to_nearest_target = self._tree.query(self._on_axes(points))[0]
                expands &= model.warp.margin(upper) >= self._slope * to_nearest_target
                continue
            # The posterior at each target, had `upper` been read at each point: all (m, k).
            z = self._outside[index]
            covariance = model.gp.covariance(at, z)
            kalman_gain = covariance / (at.variance + model.noise_variance(at))[:, None]
            mean = z.mean + kalman_gain * (upper - at.mean)[:, None]
            variance = np.maximum(z.variance - kalman_gain * covariance, 0)
            spread = np.sqrt(variance + model.roughness)
            expands &= (mean >= self._safe_set.beta(model) * spread).any(axis=1)
        return expands

    def _on_axes(self, points: Array) -> Array:
        return self._space.to_shares(points) * self._space.widths
