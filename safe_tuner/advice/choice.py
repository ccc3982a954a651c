"""Whether anything is left to gain, and if so, which trial goes after it."""

from dataclasses import dataclass, field

import numpy as np

from safe_tuner.acquisition.methods import METHODS
from safe_tuner.acquisition.prospects import CLEARLY_BETTER, WORTH_A_TRIAL, Prospects
from safe_tuner.acquisition.search import Search
from safe_tuner.models.space import Array, Mask
from safe_tuner.study.trial import Values

_WHY = {"expand": "expand the safe set", "improve": "improve the objective"}
# A gain is felt once it has changed a margin by this share. In its logarithm, it moves so far
# either way until it is felt, and so far from 0 until that does harm.
_FELT_MARGIN, _FAR_ENOUGH, _GROWN_ENOUGH = 0.05, 1.0, 3.0
_LEAST_MOVE = 0.03
_LEAST_NATS = 0.005  # that a trial must be expected to tell


@dataclass(frozen=True)
class Choice:
    point: Array
    reason: str
    why: str
    information: Values = field(default_factory=dict)


def chosen(search: Search) -> Choice | None:
    """The method's choice. None if no certified trial would bring better gains any nearer."""
    prospects, certified = search.region.prospects, search.certified
    method = METHODS[search.region.safe_set.definition.method.name]
    information: Values = {}
    if not prospects or len(search.targets) or prospects.are_promising(certified).any():
        pick = method(search)
        information = pick.information
        if not prospects or _tells_enough(information):
            return Choice(pick.point, pick.reason, _WHY[pick.reason], information)
    # A model can be sure of better gains, so that nothing is left to learn. They must still run.
    if (leads := prospects.heights(certified)).max() > WORTH_A_TRIAL:
        return Choice(certified[leads.argmax()], "improve", _WHY["improve"], information)
    return _feeling(search, prospects)


def exploring(search: Search, why: str) -> Choice | None:
    """ISE's choice with every uncertified point as a target. None if it would tell nothing."""
    if not (len(search.certified) and len(search.targets) and search.region.models.limits):
        return None
    pick = METHODS["ise"](search)
    if not _tells_enough(pick.information):
        return None
    return Choice(pick.point, pick.reason, why, pick.information)


def is_best_found(search: Search) -> bool:
    """Whether every gain was felt, and none that may be safe are likely to be clearly better."""
    prospects = search.region.prospects
    assert prospects
    chances = prospects.chances(np.vstack([search.certified, search.beyond]), CLEARLY_BETTER)
    return bool(chances.max() < 0.5 and not _unfelt(search, prospects).any())


def _tells_enough(information: Values) -> bool:
    return max(information.values(), default=np.inf) >= _LEAST_NATS


def _feeling(search: Search, prospects: Prospects) -> Choice | None:
    """The trial that takes the unfelt gains farthest beyond the values that they have had."""
    (down, up), tried = _unfelt(search, prospects), search.region.models.points
    below, above = tried.min(axis=0) - search.certified, search.certified - tried.max(axis=0)
    moves = np.maximum(below, 0) * down + np.maximum(above, 0) * up
    row = moves.sum(axis=1).argmax()
    if moves[row].max() < _LEAST_MOVE:
        return None
    name = search.region.space.names[moves[row].argmax()]
    return Choice(search.certified[row], "expand", f"move {name}, whose effect is not known yet")


def _unfelt(search: Search, prospects: Prospects) -> Mask:
    """(2, inputs): whether each is still to be moved down, and up. A trusted twin feels them."""
    region, models, best = search.region, search.region.models, prospects.best
    if prospects.is_guided:
        return np.zeros((2, len(best)), dtype=bool)
    ends = np.array([models.points.min(axis=0), models.points.max(axis=0)])
    ways = [best + np.diag(end - best) for end in ends]
    heights = np.array([prospects.heights(way) for way in ways])  # (2, inputs)
    felt, hurts = np.ptp(heights, axis=0) > WORTH_A_TRIAL, heights < -WORTH_A_TRIAL
    for model in models.limits.values():
        margins = np.array([model.gp.mean(way) for way in ways])
        loses = margins[::-1] - margins > _FELT_MARGIN * model.prior_sd
        felt, hurts = felt | loses.any(axis=0), hurts | loses
    is_narrow = ends[1] - ends[0] < np.minimum(0.9 * (region.box[1] - region.box[0]), _FAR_ENOUGH)
    # A gain that is too small to matter shows next to nothing until it has grown.
    first, is_negative = models.points[0], region.space.to_user(best) < 0
    has_room = np.abs(ends - first) < np.minimum(0.9 * np.abs(region.box - first), _GROWN_ENOUGH)
    may_grow = np.array([is_negative, ~is_negative]) & has_room & ~hurts
    return (~felt & is_narrow | may_grow) & (region.box[1] > region.box[0])
