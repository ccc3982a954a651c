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
    With a `taper` it turns logarithmic there, so that huge margins do not set the scale.
    """

    sign: int
    origin: float
    unit: float = 1.0
    bend: float = 0.0
    taper: float = 0.0

    def to_latent(self, values: Array) -> Array:
        t = self.sign * (values - self.origin) / self.unit
        if self.taper:
            t = np.minimum(t, 1) + self.taper * np.log1p(np.maximum(t - 1, 0) / self.taper)
        if not self.bend:
            return t
        shortfall = self.bend * (1 - t)
        bent = np.where(shortfall > 0, np.log1p(np.maximum(shortfall, 0)), shortfall)
        return 1 - bent / np.log1p(self.bend)

    def to_metric(self, latent: Array) -> Array:
        t = self._unbent(latent)
        if self.taper:
            t = np.minimum(t, 1) + self.taper * np.expm1(np.clip((t - 1) / self.taper, 0, 50))
        return self.origin + self.sign * self.unit * t

    def margin(self, latent: Array) -> Array:
        """In the metric's unit: how far it lies on the good side of the origin."""
        return self.sign * (self.to_metric(latent) - self.origin)

    def slope(self, latent: Array) -> Array:
        """Latent units per unit of the metric."""
        slope = np.full_like(latent, 1 / self.unit)
        if self.taper:
            slope *= np.exp(-np.clip((self._unbent(latent) - 1) / self.taper, 0, 50))
        if not self.bend:
            return slope
        span = np.log1p(self.bend)
        return slope * self.bend / span * np.exp(-span * np.maximum(1 - latent, 0))

    def _unbent(self, latent: Array) -> Array:
        if not self.bend:
            return latent
        bent = (1 - latent) * np.log1p(self.bend)
        return 1 - np.where(bent > 0, np.expm1(np.minimum(bent, 50)), bent) / self.bend
