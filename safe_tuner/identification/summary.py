"""From draws of a plant to the numbers that an engineer reads, each with its interval."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from safe_tuner.identification.plants import Plants
from safe_tuner.identification.readout import Estimate, Path, Plant, Resonance
from safe_tuner.identification.series import Array

_SDS, _LEAST_SHARE = 2.5, 0.01  # of an interval
_CANCELS = 0.1  # a zero this near a pole, as a share of its rate
_RINGS = 0.85  # A pair that is damped more is shown as two time constants.
# A pole is an integrator if it moves this far in a log at most, or not much more and in either
# direction.
_STILL, _NEARLY_STILL = 0.2, 2.0


def summarise(
    plants: Plants, linear: Plants, duration: float, signals: Sequence[str], actions: Sequence[str]
) -> Plant:
    """Of draws from one family, whose curve is `linear`ised, and logs of some `duration`."""
    horizon = duration / plants.period
    paths = tuple(
        _path(linear, horizon, (row, column), (action, signal))
        for row, signal in enumerate(signals)
        for column, action in enumerate(actions)
    )
    widths = () if plants.backlash is None else plants.backlash.tolist()
    backlash = {action: width for action, width in zip(actions, widths, strict=False) if width}
    if plants.curve is None or plants.slopes is None:
        return Plant(paths, backlash=backlash)
    sizes = (np.linalg.norm(each.input_matrix, axis=1) for each in (plants, linear))
    factors = plants.slopes * np.divide(*sizes)[..., None]
    curves = {
        action: [
            (*ends, _estimate(factors[:, index, piece]))
            for piece, ends in enumerate(pairwise(plants.curve.knots[index].tolist()))
        ]
        for index, action in enumerate(actions)
    }
    return Plant(paths, curves, backlash=backlash)


def _path(plants: Plants, horizon: float, at: tuple[int, int], names: tuple[str, str]) -> Path:
    poles, zeros = (
        _in_order([np.log(1 + roots + 1e-9j * (roots.real <= -1)) for roots in kind])
        for kind in zip(*(_roots(plants, draw, *at) for draw in range(len(plants))), strict=True)
    )
    # What the roots leave of the response at a slow frequency is the gain and the dead time.
    slow = 1j / horizon
    left = plants.response(np.array([slow]))[:, *at, 0]
    left *= (slow - poles).prod(axis=1) / (slow - zeros).prod(axis=1)
    signs = np.sign(left.real)
    delays = -np.angle(left * signs) * horizon - 0.5  # Holding the action takes half a sample.
    still_poles, still_zeros = (_is_still(roots * horizon) for roots in (poles, zeros))
    poles, zeros = poles[:, ~still_poles], zeros[:, ~still_zeros]
    gains = signs * np.abs(left) * ((-zeros).prod(axis=1) / (-poles).prod(axis=1)).real
    poles, zeros = _without_cancelling(poles, zeros)
    integrators = int(still_poles.sum() - still_zeros.sum())
    if integrators < 0:  # A rate of a signal that settles: the zero is shown as a very slow one.
        zeros = np.hstack([np.full((len(zeros), -integrators), -_STILL / horizon), zeros])
        gains, integrators = gains * (_STILL / horizon) ** -integrators, 0
    middle, half = np.median(delays), _SDS * delays.std() + 0.05
    dead_time = (
        max(float(end), 0.0) * plants.period for end in (middle, middle - half, middle + half)
    )
    times, resonances = _factors(poles / plants.period)
    return Path(
        *names,
        _estimate(gains / plants.period**integrators),
        integrators,
        times,
        Estimate(*dead_time),
        resonances,
        *_factors(zeros / plants.period),
    )


def _roots(plants: Plants, draw: int, row: int, column: int) -> tuple[Array, Array]:
    """The poles and the zeros of one path, as z - 1, without the zeros of sampling."""
    change = plants.transition[draw] - np.eye(plants.transition.shape[1])
    push, reading = plants.input_matrix[draw, :, column], plants.output_matrix[draw, row]
    seen = reading != 0
    for _ in change:  # With several actions, each signal has states of its own.
        seen |= change[seen].any(axis=0)
    change, loop = change[seen][:, seen], np.outer(push[seen], reading[seen])
    loop *= np.abs(change).max() / (np.abs(loop).max() or 1.0)
    zeros = np.roots((np.poly(change - loop) - np.poly(change))[1:])
    return np.linalg.eigvals(change).astype(complex), zeros[np.abs(zeros) < 1].astype(complex)


def _in_order(draws: Sequence[Array]) -> Array:
    """(s, roots), the slowest first. A root that most draws lack is left out, or else far away."""
    count = int(np.median([len(roots) for roots in draws]))
    ordered = (np.append(roots[np.argsort(np.abs(roots))], np.full(count, -3.0)) for roots in draws)
    table = np.array([roots[:count] for roots in ordered]).reshape(len(draws), count)
    return np.where(np.abs(table.imag) > 3, table.real, table)


def _without_cancelling(poles: Array, zeros: Array) -> tuple[Array, Array]:
    """Such a pole belongs to a disturbance, or to another path."""
    # The two of a complex pair come in either order.
    upper, others = (roots.real + 1j * np.abs(roots.imag) for roots in (poles, zeros))
    gaps = np.median(
        np.abs(upper[..., None] - others[:, None]) / np.abs(upper.real[..., None]), axis=0
    )
    kept, unmatched = np.ones(gaps.shape[0], bool), np.ones(gaps.shape[1], bool)
    for pole, zero in zip(*np.nonzero(gaps < _CANCELS), strict=True):
        if kept[pole] and unmatched[zero]:
            kept[pole] = unmatched[zero] = False
    return poles[:, kept], zeros[:, unmatched]


def _is_still(roots: Array) -> Array:
    sizes, either_way = np.median(np.abs(roots), axis=0), np.ptp(np.sign(roots.real), axis=0) > 0
    return (sizes < _STILL) | (either_way & (sizes < _NEARLY_STILL))


def _factors(roots: Array) -> tuple[tuple[Estimate, ...], tuple[Resonance, ...]]:
    """The time constants, and the pairs that ring."""
    times, pairs, columns = [], [], list(roots.T)
    while columns:
        root = columns.pop(0)
        if columns and np.median(np.abs(root.real) / np.abs(root)) < _RINGS:
            frequency = np.sqrt(np.abs(root * (other := columns.pop(0))))
            damping = -(root + other).real / (2 * frequency)
            pairs.append(Resonance(_estimate(frequency), _estimate(damping)))
        else:
            times.append(_estimate((-1 / root).real))
    return tuple(times), tuple(pairs)


def _estimate(values: Array) -> Estimate:
    """By factors where all draws have one sign, so that the interval has that sign too."""
    middle = float(np.median(values))
    if (values * middle > 0).all():
        factor = math.exp(_SDS * np.log(values / middle).std() + _LEAST_SHARE)
        return Estimate(middle, *sorted([middle / factor, middle * factor]))
    return Estimate(middle, float(values.min()), float(values.max()))
