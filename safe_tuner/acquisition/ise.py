"""Information-theoretic safe exploration (ISE): what measuring x tells about the safety of z.

Bottero et al., "Information-Theoretic Safe Bayesian Optimization", arXiv:2402.15347.
"""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from safe_tuner.acquisition.region import Region
from safe_tuner.models.space import Array

# The paper's c1 and c2. The entropy of "z is safe" is about ln(2) exp(-c1 mean(z)^2 / var(z)).
_C1 = 1 / (math.pi * math.log(2))
_C2 = 2 * _C1 - 1
_NEGLIGIBLE = 0.01  # of the highest entropy among the targets


def safety_information(ratio: Any, share: Any, exp: Any = np.exp) -> Any:
    """The paper's closed form, in nats, for arrays or (with `exp=torch.exp`) tensors.

    `ratio` is mean(z)^2 / var(z), and `share` the part of var(z) that measuring x explains.
    """
    widening = 1 + _C2 * share
    bits_before = exp(-_C1 * ratio)
    expected_bits_after = ((1 - share) / widening) ** 0.5 * exp(-_C1 * ratio / widening)
    return math.log(2) * (bits_before - expected_bits_after)


class SafeExploration:
    """With several limits, the most information counts, times the chance that z keeps the rest."""

    name = "ise"
    reason = "expand"

    def __init__(self, region: Region) -> None:
        self._limits = list(region.models.limits.values())
        # A search for the best by scalar models has its targets within their own doubt.
        is_far_sighted = region.models.earned or not region.prospects
        self._space, self._maps = region.space, not region.prospects
        self._stride = region.safe_set.stride if is_far_sighted else None

    def __call__(self, points: Array, targets: Array) -> Array:
        """(m, d) points x, (k, d) targets z -> (m, k) nats."""
        at_targets = [model.gp.posterior(targets) for model in self._limits]
        keeps_limit = np.array([ndtr(z.mean / z.sd) for z in at_targets])  # (limits, k)
        information = np.zeros((len(points), len(targets)))
        for index, (model, z) in enumerate(zip(self._limits, at_targets, strict=True)):
            keeps_others = np.delete(keeps_limit, index, axis=0).prod(axis=0)  # (k,)
            ratio = z.mean**2 / z.variance  # (k,)
            # No measurement can tell more about a target than is unknown about it.
            entropy = keeps_others * np.exp(-_C1 * ratio)  # (k,)
            in_doubt = np.flatnonzero(entropy > _NEGLIGIBLE * entropy.max(initial=0.0))  # (j,)
            x, z = model.gp.posterior(points), z[in_doubt]
            # The squared correlation of a noisy reading at x with the true value at z.
            share = model.gp.covariance(x, z) ** 2  # (m, j)
            share /= np.outer(x.variance + model.blur(x), z.variance)
            nats = safety_information(ratio[in_doubt], np.minimum(share, 1.0))  # (m, j)
            nats = nats * keeps_others[in_doubt]
            information[:, in_doubt] = np.maximum(information[:, in_doubt], nats)
        if self._stride:
            # Beyond the stride a target's safety is open, however sure the models are. A twin's
            # draws would send a trial anywhere to learn of it, but only coming nearer gets there.
            far = ~self._stride.allows(targets, for_trial=True)
            nats = safety_information(0.0, self._stride.explained(points, targets[far]))
            nats *= keeps_limit.reshape(-1, len(targets)).prod(axis=0)[far]
            if self._maps:
                nats = np.maximum(information[:, far], nats * self._room(targets)[far])
            information[:, far] = nats
        return information

    def _room(self, targets: Array) -> Array:
        """The share of the box around each target, against the largest. Near 0 there is little."""
        widths = np.abs(
            self._space.to_shares(targets + 0.01) - self._space.to_shares(targets - 0.01)
        )
        room = np.exp(np.log(widths + 1e-300).mean(axis=1))
        return room / room.max()
