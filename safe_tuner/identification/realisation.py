"""A fitted transfer function as a system of states."""

import numpy as np
from numpy.polynomial import polynomial

from safe_tuner.identification.least_squares import Fit
from safe_tuner.identification.plants import Plants
from safe_tuner.identification.series import Array
from safe_tuner.identification.spectra import Spectra


def realised(fit: Fit, spectra: Spectra) -> Plants:
    """One draw. A chain of states in powers of z - 1, scaled so that they are of one size."""
    model, (poles, zeros) = fit.model, fit.model.family
    roots = np.exp(model.poles) - 1
    size = float(np.exp(np.log(np.maximum(np.abs(roots), 1 / model.horizon)).mean()))
    chain = np.eye(poles, k=1)
    chain[-1] = -polynomial.polyfromroots(roots / size).real[:-1]
    sampling = polynomial.polypow([1.0, 0.5], poles - zeros - 1)
    numerators = np.apply_along_axis(np.convolve, -1, fit.numerators, sampling)
    numerators *= size ** (np.arange(poles) - poles)
    numerators *= (spectra.output_scales[:, None] / spectra.input_scales)[..., None]
    transition, last = np.eye(poles) + size * chain, size * np.eye(poles)[-1:]
    matrices: tuple[Array, Array, Array]
    if model.inputs == 1:
        matrices = transition, last.T, numerators[:, 0]
    else:  # The transposed chain takes several inputs, and each output gets one.
        each = np.eye(len(numerators))
        pushes = numerators.swapaxes(1, 2).reshape(-1, model.inputs)
        matrices = np.kron(each, transition.T), pushes, np.kron(each, last)
    slopes: Array | None = np.exp(model.log_slopes)[None] if spectra.curve else None
    a, b, c = (matrix[None] for matrix in matrices)
    return Plants(spectra.period, a, b, c, model.delays[None], spectra.curve, slopes)
