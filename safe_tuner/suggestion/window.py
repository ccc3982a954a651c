"""The part of a recording to learn from: one in automatic, and short enough to keep every row."""

import numpy as np

from safe_tuner.identification.series import Array
from safe_tuner.suggestion import behaviour
from safe_tuner.suggestion.step import LEAST_FREE, Step, free_share, rows_to_settle, steps_in
from safe_tuner.twins.learned.episode import MOST_STORED_ROWS

# What is kept after a step: settling times, at least and where there is room; and rows.
_LEAST_SETTLING, _AMPLE_SETTLING, _FEWEST_ROWS = 2.5, 8, 400
_TRACKING = 0.3  # of the rows, in which the set-point then moves
_BEFORE = 0.1  # of the rows after it


def chosen_rows(setpoint: Array, measurement: Array, action: Array | None) -> tuple[slice, str]:
    """With the reason, unless they are all."""
    rows, reasons = slice(0, len(setpoint)), []
    if action is not None and (part := _in_automatic(setpoint, measurement, action)) != rows:
        rows = part
        reasons.append("the rest looks like manual, as the action stands still")
    steps = steps_in(setpoint[rows], measurement[rows])
    if action is not None and len(steps) > 1 and free_share(steps[-1], action[rows]) < LEAST_FREE:
        rows = slice(rows.start, rows.start + steps.pop().begin)
        reasons.append("after the last step the action stays at its limit")
    if rows.stop - rows.start > MOST_STORED_ROWS and steps:
        part = _around_a_step(steps, measurement[rows], None if action is None else action[rows])
        if part.stop - part.start < rows.stop - rows.start:
            rows = slice(rows.start + part.start, rows.start + part.stop)
            reasons.append("one step of this long log is enough")
    return rows, ", and ".join(reasons)


def _in_automatic(setpoint: Array, measurement: Array, action: Array) -> slice:
    """The stretch with the largest step. At its extremes the action may only be saturated."""
    law, edges = behaviour.fitted_law(setpoint, measurement, action), [0]
    for begin, end in behaviour.long_holds(action) if law else ():
        assert law
        is_inside = action.min() < action[begin] < action.max()
        # In manual, many controllers let the set-point follow the measurement.
        is_tracking = behaviour.changes(setpoint[begin:end]) > _TRACKING * (end - begin)
        if is_tracking or (is_inside and behaviour.would_move(law, action, slice(begin, end))):
            edges += [int(begin), int(end)]
    edges.append(len(action))
    parts = [slice(*pair) for pair in zip(edges[::2], edges[1::2], strict=True) if np.ptp(pair)]

    def worth(rows: slice) -> tuple[float, int]:
        steps = steps_in(setpoint[rows], measurement[rows])
        sizes = (abs(step.size) * (step.end - step.begin) for step in steps)
        return max(sizes, default=0.0), rows.stop - rows.start

    return max(parts, key=worth, default=slice(0, len(action)))


def _around_a_step(steps: list[Step], measurement: Array, action: Array | None) -> slice:
    def worth(step: Step) -> float:
        """Large, seen from before it began until it settled, and not spent in saturation."""
        free, rows = 1.0 if action is None else free_share(step, action), step.end - step.begin
        settles = min(rows / rows_to_settle(step, measurement) / 1.2, 1.0)
        return abs(step.size) * free * settles * (1.0 if step.begin else 0.3)

    most = max(map(worth, steps))
    step = next(step for step in steps if worth(step) >= 0.9 * most)
    settling, room = rows_to_settle(step, measurement), MOST_STORED_ROWS / (1 + _BEFORE) - 2
    wanted = max(
        min(max(_AMPLE_SETTLING * settling, _FEWEST_ROWS), room), _LEAST_SETTLING * settling
    )
    after = min(int(wanted), step.end - step.begin)
    earlier = max((other.begin for other in steps if other.begin < step.begin), default=0)
    return slice(max(step.begin - int(_BEFORE * after), earlier), step.begin + after)
