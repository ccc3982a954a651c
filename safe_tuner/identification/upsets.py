"""Sudden disturbances, such as a step in the load. One would pass for a great deal of noise."""

import numpy as np
from scipy.fft import irfft

from safe_tuner.identification.least_squares import Fit, Problem
from safe_tuner.identification.noise import Noise

_STANDS_OUT = 4.2  # standard deviations
_ANSWER = 0.12  # of a log: so near a command, a misfit is the model's own


def strongest_upsets(fit: Fit, problem: Problem, noise: Noise) -> list[float | None]:
    """For each log, the row in which a step in the load reaches the outputs, if one stands out."""
    spectra, found = problem.spectra, list[float | None]()
    answers = fit.responses / spectra.delta * spectra.used
    matches = (problem.residuals(fit) * answers.conj() / noise.power).sum(axis=2)
    energies = (np.abs(answers) ** 2 / noise.power).sum(axis=(2, 3))
    for index, log in enumerate(spectra.logs):
        length = spectra.lengths[index]
        scores = irfft(np.pad(matches[:, index], ((0, 0), (1, 0))), length) * length
        scores = (np.abs(scores) / np.sqrt(2 * energies[:, index, None] + 1e-300)).max(axis=0)
        rows = np.arange(length) + spectra.origins[index]
        answer = _ANSWER * log.rows + fit.model.delays.max() * spectra.period / log.dt
        commands = np.sort(np.array(log.commands) / log.dt)
        near = np.searchsorted(commands, rows + answer) > np.searchsorted(commands, rows - answer)
        scores[near] = 0
        scores[(rows < max(rows[0], 0) + 0.03 * log.rows) | (rows > 0.97 * log.rows)] = 0
        found.append(float(rows[scores.argmax()]) if scores.max() > _STANDS_OUT else None)
    return found
