"""How close the search comes to a dense brute-force maximum of the acquisition, in 2-D."""

from collections.abc import Mapping

import numpy as np

from safe_tuner.acquisition.methods import ise_bo_scores
from safe_tuner.acquisition.region import Region
from safe_tuner.acquisition.search import Search
from safe_tuner.experiments.benchmarks.problem import Problem
from safe_tuner.experiments.benchmarks.study_run import run_study
from safe_tuner.models.space import Array
from safe_tuner.study.trial import Trial
from safe_tuner.tuning.tuner import Tuner


def ratios(problem: Problem, seed: int, trials: int, every: int) -> list[float]:
    """The chosen point's value over the brute-force best, at every few trials of one study."""
    found = []

    def observe(tuner: Tuner, trial: Trial, _: Mapping[str, float]) -> None:
        if trial.number % every or not trial.information:
            return
        advisor = tuner._current()
        search = Search(Region(advisor.safe_set, {}), advisor.random())
        scores = ise_bo_scores(search)  # With the same draws of the maximum as the proposal had.
        corners, scales = advisor.space.corners, search.region.scales
        # The grids close in on the region, which is tiny at first.
        low, high = search.certified.min(axis=0), search.certified.max(axis=0)
        points = _grid(low - 0.03, high + 0.03, 120, corners)
        points = points[search.region.contains(points)]
        targets = search.region.worth_knowing(_grid(low - scales, high + scales, 60, corners))

        def value(x: Array) -> float:
            return max(float(score(x, targets).max(initial=0)) for score in scores)

        chosen = advisor.space.points([trial.params])
        best = max(map(value, np.array_split(np.vstack([points, chosen]), len(points) // 200 + 1)))
        found.append(value(chosen) / best)

    run_study(problem, Tuner(**problem.arguments, seed=seed), seed, trials, observe)
    return found


def _grid(low: Array, high: Array, size: int, corners: Array) -> Array:
    axes = np.linspace(np.clip(low, *corners), np.clip(high, *corners), size).T
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
