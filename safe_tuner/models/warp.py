"""The map from a metric to the scale on which it is modelled, where higher is always better."""

from dataclasses import dataclass

import numpy as np

from safe_tuner.models.space import Array


@dataclass(frozen=True)
class Warp:
    """With t = sign * (value - origin) / unit, the latent value is t, bent by `bend`.

    Control metrics grow by factors as a loop nears instability. With a bend, t below 1 is read on
    a logarithmic scale whose zero lies at t = 1 + 1 / bend, so early growth shows, and a crash is
    only a few units bad. Above t = 1 the map goes on straight. It keeps 0 and 1 where they are.
    """

    sign: int
    origin: float
    unit: float = 1.0
    bend: float = 0.0

    def to_latent(self, values: Array) -> Array:
        t = self.sign * (values - self.origin) / self.unit
        if not self.bend:
            return t
        shortfall = self.bend * (1 - t)
        bent = np.where(shortfall > 0, np.log1p(np.maximum(shortfall, 0)), shortfall)
        return 1 - bent / np.log1p(self.bend)

    def to_metric(self, latent: Array) -> Array:
        t = latent
        if self.bend:
            bent = (1 - latent) * np.log1p(self.bend)
            t = 1 - np.where(bent > 0, np.expm1(np.minimum(bent, 50)), bent) / self.bend
        return self.origin + self.sign * self.unit * t

    def margin(self, latent: Array) -> Array:
        """In the metric's unit: how far it lies on the good side of the origin."""
        return self.sign * (self.to_metric(latent) - self.origin)

    def slope(self, latent: Array) -> Array:
        """Latent units per unit of the metric."""
        if not self.bend:
            return np.full_like(latent, 1 / self.unit)
        span = np.log1p(self.bend)
        return self.bend / (span * self.unit) * np.exp(-span * np.maximum(1 - latent, 0))
