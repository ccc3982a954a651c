"""Each log against the model: its metrics on its own experiment, its fit, and whether it rings."""

from collections.abc import Mapping, Sequence

import numpy as np

from safe_tuner.identification.series import Array, rms
from safe_tuner.twins.learned import ringing
from safe_tuner.twins.learned.closed_loop import run_each
from safe_tuner.twins.learned.experiments import Experiment, Experiments, Trial
from safe_tuner.twins.learned.gauging import Gauge
from safe_tuner.twins.learned.scoring import Batch
from safe_tuner.twins.learned.selection import Params


def batches(experiments: Sequence[Experiment], params: Sequence[Params]) -> list[list[Batch]]:
    """For each experiment, under its own gains, the response in each episode."""
    pairs = [(loop, own) for e, own in zip(experiments, params, strict=True) for loop in e.loops]
    found = iter(run_each([loop for loop, _ in pairs], [own for _, own in pairs]))
    return [[next(found) for _ in experiment.loops] for experiment in experiments]


def metrics(
    experiments: Sequence[Experiment], params: Sequence[Params], gauges: Mapping[str, Gauge]
) -> list[dict[str, Array]]:
    """For each experiment, under its own gains, the (s,) readings."""
    return [
        {
            name: gauge.joined([gauge(b, np.ones(b.shape, bool)) for b in own], each.trial)[:, 0]
            for name, gauge in gauges.items()
        }
        for each, own in zip(experiments, batches(experiments, params), strict=True)
    ]


def undisturbed(experiments: Experiments, trials: Sequence[Trial]) -> list[Batch]:
    """What the model alone makes of each trial's first episode, from its own start."""
    experiments.explain(trials)
    calm = [experiments.undisturbed(trial[:1]) for trial in trials]
    return [own[0] for own in batches(calm, [trial[0].record.params for trial in trials])]


def explained_share(trial: Trial, response: Batch, signals: Sequence[str]) -> float:
    """1 less the error over the spread, for the signal that fits worst."""
    logged = trial[0].logged.stacked(signals)
    predicted = np.array([np.median(response.signals[name][:, 0], axis=0) for name in signals])
    shares = 1 - rms(logged - predicted) / np.maximum(logged.std(axis=1), 1e-300)
    return float(np.nan_to_num(shares.min(), nan=0.0, neginf=0.0))


def unexplained_ringing(
    experiments: Experiments, trials: Sequence[Trial]
) -> dict[int, ringing.Ringing]:
    """By trial: those that oscillate, while the model of them comes to rest."""
    machine, found = experiments.machine, []
    for trial in trials:
        episode = trial[0].logged
        holds = episode.holds(machine.inputs)
        longest = slice(*holds[np.diff(holds).argmax()])
        for name in machine.signals if longest.stop - longest.start >= 20 else ():
            values = episode.signals[name]
            if (damping := ringing.damping_of(values[longest], np.ptp(values))) is not None:
                found.append((trial, name, longest, damping))
    overruling = {}
    responses = undisturbed(experiments, [trial for trial, *_ in found])
    for (trial, name, rows, damping), response in zip(found, responses, strict=True):
        late, record = slice((rows.start + rows.stop) // 2, rows.stop), trial[0].record
        swings = np.ptp(response.signals[name][:, 0, late], axis=-1)
        if np.median(swings) < 0.3 * np.ptp(trial[0].logged.signals[name][late]):
            overruling[record.number] = ringing.Ringing(record.params, damping)
    return overruling
