"""The methods that `method=` can name. Each picks one point from a search of the safe set."""

from collections.abc import Callable
from dataclasses import replace

from safe_tuner.acquisition.ise import SafeExploration
from safe_tuner.acquisition.mes import MaxValueEntropy
from safe_tuner.acquisition.pick import Pick, highest
from safe_tuner.acquisition.safeopt import relative_widths, safeopt, stageopt
from safe_tuner.acquisition.search import Score, Search
from safe_tuner.models.space import Array
from safe_tuner.study import checks
from safe_tuner.study.definition import Definition
from safe_tuner.study.errors import InputError

# Where scalar models seek the best, ISE's nats count so many times: MES alone hugs a limit.
_ISE_WEIGHT = 6.0


def _ise(search: Search) -> list[Score]:
    models = search.region.models
    return [SafeExploration(search.region)] if models.limits or models.earned else []


def _mes(search: Search) -> list[Score]:
    objective = search.region.models.objective
    return [MaxValueEntropy(objective, search.certified, search.rng)] if objective else []


def ise_bo_scores(search: Search) -> list[Score]:
    prospects = search.region.prospects
    if prospects and not len(search.targets):
        return _mes(search)
    if prospects and not prospects.is_guided:
        return [*map(_Weighted, _ise(search)), *_mes(search)]
    # The best value among certified gains is of no interest once it is that of the best trial.
    if prospects and not prospects.are_promising(search.certified).any():
        return _ise(search)
    return _ise(search) + _mes(search)


def _ise_bo(search: Search) -> Pick:
    scores = ise_bo_scores(search)
    pick, weighted = highest(search, scores), [s.name for s in scores if isinstance(s, _Weighted)]
    nats = {name: pick.information[name] / _ISE_WEIGHT for name in weighted}
    return replace(pick, information=pick.information | nats)


class _Weighted:
    def __init__(self, score: Score) -> None:
        self._score, self.name, self.reason = score, score.name, score.reason

    def __call__(self, points: Array, targets: Array) -> Array:
        return _ISE_WEIGHT * self._score(points, targets)


class _Uncertainty:
    name = "width"
    reason = "expand"

    def __init__(self, search: Search) -> None:
        models = search.region.models
        self._models = [model for model in (*models.limits.values(), models.objective) if model]

    def __call__(self, points: Array, targets: Array) -> Array:
        return relative_widths(points, self._models)[:, None]


METHODS: dict[str, Callable[[Search], Pick]] = {
    "ise-bo": _ise_bo,
    "ise": lambda search: highest(search, _ise(search)),
    "mes-safe": lambda search: highest(search, _mes(search)),
    "safeopt": safeopt,
    "stageopt": stageopt,
    "uncertainty": lambda search: highest(search, [_Uncertainty(search)]),
}


def check_method(definition: Definition) -> None:
    method = definition.method
    if method.name == "mes":
        raise InputError("method 'mes' ignores all limits and is for benchmarks; use 'mes-safe'")
    checks.known(method.name, METHODS, "method")
    if method.name == "mes-safe" and not definition.objective:
        raise InputError("method 'mes-safe' needs an objective")
    if method.name == "ise" and not definition.constraints:
        raise InputError("method 'ise' needs a constraint")
    if method.lipschitz is not None and method.name not in ("safeopt", "stageopt"):
        raise InputError(f"method {method.name!r} takes no lipschitz; see Safety(lipschitz=...)")
