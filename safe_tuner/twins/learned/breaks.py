"""Where each of several loops is broken, for its margins with the others closed."""

from collections.abc import Sequence

import numpy as np

from safe_tuner.controllers import Cascade, MultiLoop
from safe_tuner.identification.series import Array
from safe_tuner.rollout.controller import inputs_of
from safe_tuner.rollout.formula import signals_in
from safe_tuner.rollout.signals import action_names
from safe_tuner.twins.learned.declaration import Declaration


def breaks(declaration: Declaration, signals: Sequence[str], actions: int) -> dict[str, Array]:
    """Each loop's name -> (actions, signals): the feedback that is left once it is broken.

    A loop has the name of the signal that it controls, or else of its action. One alone gives none.
    """
    controller, found = declaration.controller, dict[str, Array]()
    parts = controller._parts if isinstance(controller, MultiLoop) else [controller] * actions
    columns = (
        declaration.actions if len(declaration.actions) == actions else action_names(actions)[1:]
    )

    def read(part: object) -> list[str]:
        named = (declaration.columns.get(selector, "") for selector in inputs_of(part))
        return [name for name in signals_in(named, signals) if name in signals]

    for action, part in enumerate(parts):
        nested = part._parts if isinstance(part, Cascade) else [part]
        for depth in reversed(range(len(nested))):
            own, inner = read(nested[depth]), [n for pid in nested[depth + 1 :] for n in read(pid)]
            if inner and set(inner) & {name for pid in nested[: depth + 1] for name in read(pid)}:
                continue  # The feedback does not tell two loops on one signal apart.
            left = np.ones((actions, len(signals)))
            left[action] = np.isin(signals, inner)
            name = own[0] if len(own) == 1 and own[0] not in found else ""
            found.setdefault(name or columns[action], left)
    return found if len(found) > 1 else {}
