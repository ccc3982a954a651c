"""When in a log the residuals occur: at a step in the load, or in the answer to a command."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import irfft
from scipy.signal import lfilter

from safe_tuner.identification.least_squares import Fit, Problem
from safe_tuner.identification.noise import Noise
from safe_tuner.identification.series import Array
from safe_tuner.identification.spectra import Spectra

_STANDS_OUT = 4.2  # standard deviations
_MEMORY = 8  # rows
# For `loads_between_signals`: the lags in rows that sum up the past, one after the other, and the
# standard deviations that a step must stand out by. Errors that are not white reach about 6.
_LAGS, _CLEAR_STEP = (2, 2, 4, 4, 8), 7.0
_ANSWER = 0.12  # of a log: so near a command, a misfit is the model's own


def strongest_upsets(fit: Fit, problem: Problem, noise: Noise) -> list[float | None]:
    """For each log, the row in which a step in the load reaches the outputs, if one stands out."""
    spectra, found = problem.spectra, list[float | None]()
    answers = fit.responses / spectra.delta * spectra.used
    matches = (problem.residuals(fit) * answers.conj() / noise.power).sum(axis=2)
    energies = (np.abs(answers) ** 2 / noise.power).sum(axis=(2, 3))
    for index, log in enumerate(spectra.logs):
        length = spectra.lengths[index]
        scores = _in_time(matches[:, index], length)
        scores = (np.abs(scores) / np.sqrt(2 * energies[:, index, None] + 1e-300)).max(axis=0)
        rows = np.arange(length) + spectra.origins[index]
        scores[_near_commands(fit, spectra, index)] = 0
        scores[(rows < max(rows[0], 0) + 0.03 * log.rows) | (rows > 0.97 * log.rows)] = 0
        found.append(float(rows[scores.argmax()]) if scores.max() > _STANDS_OUT else None)
    return found


def least_predictable_rows(fit: Fit, problem: Problem) -> list[float | None]:
    """For each log, where its outputs' own past predicts them worst, if that stands out.

    It needs no model, and so finds an upset that is large enough to mislead one.
    """
    spectra, found = problem.spectra, list[float | None]()
    for index, log in enumerate(spectra.logs):
        rates = np.diff(log.outputs, prepend=log.outputs[:, :1])
        past = sliding_window_view(rates, _MEMORY + 1, axis=1)  # (p, n, memory and the row itself)
        errors = [
            each[:, -1] - each[:, :-1] @ np.linalg.lstsq(each[:, :-1], each[:, -1], rcond=None)[0]
            for each in past
        ]
        scores = np.pad(
            (np.abs(errors) / (np.std(errors, axis=1)[:, None] + 1e-300)).max(axis=0), (_MEMORY, 0)
        )
        scores[_rows_near_commands(fit, spectra, index)] = 0
        found.append(float(scores.argmax()) if scores.max() > _STANDS_OUT else None)
    return found


def loads_between_signals(fit: Fit, problem: Problem) -> list[float | None]:
    """For each log of several outputs, the row after which their past predicts one with an offset.

    Such a load need not enter beside the action. The inner loop answers it, so that a model would
    take the controller's inverse for the rest of the plant, and leave nothing that stands out.
    """
    spectra, found = problem.spectra, list[float | None]()
    if len(spectra.output_scales) == 1:
        return [None] * len(spectra.logs)
    for index, log in enumerate(spectra.logs):
        scores = _offset_scores(log.outputs, log.inputs[:, :: log.every][:, : log.rows])
        scores[_rows_near_commands(fit, spectra, index)] = 0
        scores[: int(0.03 * log.rows) + 1] = scores[int(0.97 * log.rows) :] = 0
        found.append(float(scores.argmax()) if scores.max() > _CLEAR_STEP else None)
    return found


def _offset_scores(outputs: Array, inputs: Array) -> Array:
    """(n,): the largest t-statistic of a step at each row, in regressions on the signals' past."""
    signals = np.vstack([outputs, inputs])
    signals = (signals - signals[:, :1]) / np.maximum(np.ptp(signals, axis=1)[:, None], 1e-300)
    pasts = [np.pad(signals, ((0, 0), (1, 0)))[:, :-1]]
    for lag in _LAGS:
        pasts.append(lfilter([1 / lag], [1, 1 / lag - 1], pasts[-1]))
    rows = signals.shape[1]
    basis = np.linalg.qr(np.vstack([np.ones(rows), *pasts]).T)[0]
    errors = signals[: len(outputs)] - signals[: len(outputs)] @ basis @ basis.T
    # The sums from each row on are the products with a step there.
    unmimicked = np.arange(rows, 0, -1) - (basis[::-1].cumsum(axis=0)[::-1] ** 2).sum(axis=1)
    sums = np.abs(errors[:, ::-1].cumsum(axis=1)[:, ::-1])
    sds = np.maximum(errors.std(axis=1, keepdims=True), 1e-9)
    return np.asarray((sums / sds).max(axis=0) / np.sqrt(np.maximum(unmimicked, 1e-6)))


def better_timing(fit: Fit, problem: Problem) -> Array:
    """(l,): the rows by which each log's upsets should move. A rough model has placed them."""
    spectra = problem.spectra
    if not spectra.upsets:
        return np.zeros(len(spectra.logs))
    shifts = np.array([0, -1, 1, -2, 2, -4, 4]) * max(round(0.1 / problem.pace), 1)
    tried = (Problem(spectra.with_upsets_moved(s), problem.weights, problem.pace) for s in shifts)
    costs = np.array(
        [(np.abs(each.fit(fit.model).residuals) ** 2).sum(axis=(1, 2)) for each in tried]
    )
    return shifts[np.argmin(costs + (shifts != 0)[:, None], axis=0)]


def answering_share(fit: Fit, problem: Problem, noise: Noise) -> Array:
    """(l,): how much of the coloured noise is bunched after the commands.

    That is the model's own misfit. A disturbance is as likely at any other time.
    """
    spectra, shares = problem.spectra, []
    whitened = problem.residuals(fit) * np.sqrt(noise.coloured) / noise.power * spectra.used
    for index in range(len(spectra.logs)):
        energy = (_in_time(whitened[index], spectra.lengths[index]) ** 2).sum(axis=0)
        near = _near_commands(fit, spectra, index, before=0.2)
        if not 0 < near.mean() < 0.8:
            shares.append(1.0)
        else:
            shares.append(max(1 - 1.5 * energy[~near].mean() / (energy[near].mean() + 1e-300), 0))
    return np.sqrt(shares)


def _rows_near_commands(fit: Fit, spectra: Spectra, index: int) -> Array:
    """The same rows as `_near_commands`, by their numbers in the log."""
    rows = np.arange(spectra.lengths[index]) + spectra.origins[index]
    return np.asarray(rows[_near_commands(fit, spectra, index) & (rows >= 0)])


def _near_commands(fit: Fit, spectra: Spectra, index: int, before: float = 1.0) -> Array:
    """For each row of a log's stretch. `before` a command it takes that share of the time after."""
    log, rows = spectra.logs[index], np.arange(spectra.lengths[index]) + spectra.origins[index]
    answer = _ANSWER * log.rows + fit.model.delays.max() * spectra.period / log.dt
    commands = np.sort(np.array(log.commands) / log.dt)
    later, earlier = np.searchsorted(commands, [rows + before * answer, rows - answer])
    return later > earlier


def _in_time(spectra: Array, length: int) -> Array:
    return irfft(np.pad(spectra, ((0, 0), (1, 0))), length) * length
