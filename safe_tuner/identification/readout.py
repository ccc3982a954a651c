"""A plant in an engineer's terms: gain, time constants, dead time and resonances."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from safe_tuner.identification.series import Array

_HARDLY = 0.05  # of the most that a dead time could be
_RINGS = 0.7  # With more damping, a pair of complex poles acts much as two equal lags do.


class Estimate(NamedTuple):
    """A value, and the interval in which the true one is expected."""

    mean: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.mean:.3g} [{self.low:.3g}, {self.high:.3g}]"


class Resonance(NamedTuple):
    """A pair of complex poles or zeros: radians per second, and the damping ratio."""

    frequency: Estimate
    damping: Estimate


@dataclass(frozen=True)
class Path:
    """From one action to one signal.

    It is gain (T s + 1).. exp(-dead_time s) / (s^integrators (T s + 1)..).

    Args:
        action: Its name.
        signal: Its name.
        gain: The signal's change for a unit of the action; with an integrator, in each second.
        integrators: The poles that are too slow for the logs to tell them from 0.
        time_constants: In seconds, the longest first. A negative one is an unstable pole.
        dead_time: In seconds.
        resonances: The complex poles.
        zeros: Their time constants. A negative one is an inverse response.
        antiresonances: The complex zeros.
    """

    action: str
    signal: str
    gain: Estimate
    integrators: int
    time_constants: tuple[Estimate, ...]
    dead_time: Estimate
    resonances: tuple[Resonance, ...]
    zeros: tuple[Estimate, ...]
    antiresonances: tuple[Resonance, ...]

    def rows(self) -> list[tuple[str, str]]:
        """Each property's name, and its value in words."""
        per = ("", " per s", " per s^2")[min(self.integrators, 2)]
        rows = [("gain", f"{self.gain}{per}" + " (the plant integrates)" * bool(per))]
        for time in self.time_constants:
            unstable = " (unstable: too little gain is as dangerous as too much)" * (time.mean < 0)
            rows.append(("time constant", f"{time} s{unstable}"))
        rows.append(("dead time", f"{self.dead_time} s"))
        rows += [("zero", f"{t} s" + " (inverse response)" * (t.mean < 0)) for t in self.zeros]
        for name, pairs in (("resonance", self.resonances), ("antiresonance", self.antiresonances)):
            rows += [(name, f"{pair.frequency} rad/s, damping {pair.damping}") for pair in pairs]
        return rows

    def in_words(self) -> str:
        """In a sentence or two, without the intervals."""
        size = (
            f"{abs(self.gain.mean):.3g}"
            + ("", " each second", " each second squared")[min(self.integrators, 2)]
        )
        lags = [f"{time.mean:.3g} s" for time in self.time_constants if time.mean > 0]
        is_felt = self.dead_time.mean > _HARDLY * self.dead_time.high
        parts = [
            f"a dead time of {self.dead_time.mean:.3g} s" if is_felt else "hardly any dead time"
        ]
        parts += [f"{'lags' if len(lags) > 1 else 'a lag'} of {_listed(lags)}"] * bool(lags)
        parts += [
            f"a resonance at {r.frequency.mean:.3g} rad/s"
            for r in self.resonances
            if r.damping.mean < _RINGS
        ]
        parts += [
            f"two lags of about {1 / r.frequency.mean:.3g} s"
            for r in self.resonances
            if r.damping.mean >= _RINGS
        ]
        parts += ["an inverse response"] * any(zero.mean < 0 for zero in self.zeros)
        listed = _listed(parts, ", and ")
        if any(time.mean < 0 for time in self.time_constants):
            return f"The model is unstable without control. It has {listed}."
        way = "raises" if self.gain.mean > 0 else "lowers"
        effect = f"One unit of the {self.action} {way} the {self.signal} by {size}."
        return f"{effect} The plant has {listed}."

    def polynomials(self) -> tuple[Array, Array]:
        """The numerator and the denominator in s, without the dead time."""
        above = self.gain.mean * _product(self.zeros, self.antiresonances)
        below = _product(self.time_constants, self.resonances)
        return above, np.append(below, np.zeros(self.integrators))


@dataclass(frozen=True)
class Plant:
    """The plant that the logs show. It prints as text.

    `gain`, `time_constants`, `dead_time` and `resonances` are those of the first path. Each number
    is an `Estimate` with `mean`, `low` and `high`.

    Args:
        paths: One for each signal and action.
        curves: Action -> (from, to, factor on the gain) for each piece of its static curve.
        fits: Trial -> the share of its signals' motion that the model explains, up to 1.
        left_out: Trial -> why its log is not used, or only in part.
        law: What the logs show of the controller beyond its declaration: the arguments that would
            declare it -> their meaning.
        backlash: Action -> about how far it moves without effect when it turns round.
    """

    paths: tuple[Path, ...]
    curves: dict[str, list[tuple[float, float, Estimate]]] = field(default_factory=dict)
    fits: dict[int, float] = field(default_factory=dict)
    left_out: dict[int, str] = field(default_factory=dict)
    law: dict[str, str] = field(default_factory=dict)
    backlash: dict[str, float] = field(default_factory=dict)

    @property
    def gain(self) -> Estimate:
        """The signal's change for a unit of the action; with an integrator, in each second."""
        return self.paths[0].gain

    @property
    def time_constants(self) -> tuple[Estimate, ...]:
        """In seconds, the longest first. A negative one is an unstable pole."""
        return self.paths[0].time_constants

    @property
    def dead_time(self) -> Estimate:
        """In seconds."""
        return self.paths[0].dead_time

    @property
    def resonances(self) -> tuple[Resonance, ...]:
        """Each with its `frequency` in radians per second, and its `damping`."""
        return self.paths[0].resonances

    def to_control(self, pade: int = 5) -> Any:
        """A continuous `TransferFunction` of python-control, from the actions to the signals.

        Args:
            pade: The order of the Padé approximation of the dead time. 0 leaves it out.
        """
        try:
            import control
        except ImportError:
            raise ImportError('python-control is missing: pip install ".[control]"') from None
        above: dict[str, list[Array]] = {}
        below: dict[str, list[Array]] = {}
        for path in self.paths:
            late = control.pade(path.dead_time.mean, pade) if pade else ([1.0], [1.0])
            for table, own, more in zip((above, below), path.polynomials(), late, strict=True):
                table.setdefault(path.signal, []).append(np.convolve(own, more))
        return control.tf(list(above.values()), list(below.values()))

    def to_json(self) -> dict[str, Any]:
        """As plain dictionaries and lists. An estimate has `mean`, `low` and `high`."""
        return _plain(asdict(self))

    def in_words(self) -> str:
        """The paths in plain sentences, and how much of the logs they explain."""
        shares = [max(share, 0) for share in self.fits.values()]
        logs = "the log" if len(shares) == 1 else "a typical log"
        fit = [f"This model reproduces {np.median(shares):.0%} of {logs}."] if shares else []
        return " ".join([*(path.in_words() for path in self.paths), *fit])

    def sections(self) -> list[tuple[str, list[tuple[str, str]]]]:
        """The text as tables: a heading, and rows of a name and a value."""
        found = [(f"From {path.action} to {path.signal}", path.rows()) for path in self.paths]
        for action, pieces in self.curves.items():
            rows = [(f"{low:.3g} to {high:.3g}", f"{factor} times") for low, high, factor in pieces]
            found.append((f"The gain depends on {action}", rows))
        if self.backlash:
            words = "moves about {:.2g} without effect when it turns round"
            rows = [(action, words.format(width)) for action, width in self.backlash.items()]
            found.append(("Backlash or stiction", rows))
        if self.law:
            found.append(("The controller, beyond its declaration", list(self.law.items())))
        fits = {number: f"{max(share, 0):.0%}" for number, share in self.fits.items()}
        rows = [
            (f"trial {n}", "; ".join(filter(None, [fits.get(n), self.left_out.get(n)])))
            for n in sorted(fits.keys() | self.left_out.keys())
        ]
        return found + [("The share of each log that the model explains", rows)] * bool(rows)

    def __str__(self) -> str:
        lines = []
        for heading, rows in self.sections():
            width = max(len(name) for name, _ in rows)
            lines += [f"{heading}:", *(f"  {name:{width}}  {value}" for name, value in rows)]
        return "\n".join(lines)


def _listed(parts: Sequence[str], before_the_last: str = " and ") -> str:
    return before_the_last.join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def _plain(value: Any) -> Any:
    if isinstance(value, Estimate | Resonance):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value


def _product(times: Sequence[Estimate], pairs: Sequence[Resonance]) -> Array:
    product = np.ones(1)
    for time in times:
        product = np.convolve(product, [time.mean, 1])
    for (frequency, *_), (damping, *_) in pairs:
        product = np.convolve(product, [frequency**-2, 2 * damping / frequency, 1])
    return product
