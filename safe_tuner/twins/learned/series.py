"""Operations on sampled signals. Time is the last axis throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg

Array = NDArray[Any]

_NORMAL_MEDIAN_DEVIATION = 0.6745
_WHITENING_ORDER = 8
# White noise added to the model, as a share of the variance. Smooth residuals would otherwise be
# whitened by so sharp a filter that only rounding errors pass it.
_WHITE_SHARE = 0.01


def convolve(response: Array, signal: Array) -> Array:
    """The causal convolution, as long as `signal`. Leading axes are broadcast."""
    length = signal.shape[-1]
    response = response[..., :length]
    size = fft.next_fast_len(length + response.shape[-1], real=True)
    return fft.irfft(fft.rfft(response, size) * fft.rfft(signal, size), size)[..., :length]


def apply(responses: Array, signals: Array) -> Array:
    """A matrix of impulse responses: (..., outputs, inputs, lags), (..., inputs, n) -> outputs."""
    return convolve(responses, signals[..., None, :, :]).sum(axis=-2)


def rms(values: Array) -> Array:
    return np.sqrt(np.mean(np.square(values), axis=-1))


def white_noise(values: Array) -> Array:
    """The standard deviation of white noise on a smooth signal, from its third differences."""
    spread = np.median(np.abs(np.diff(values, 3)), axis=-1) / _NORMAL_MEDIAN_DEVIATION
    return spread / np.sqrt(20)


def whitening_filter(noise: Array) -> Array:
    """The Yule-Walker prediction-error filter of (rows, n) noise, scaled to keep its variance."""
    length = noise.shape[-1]
    lags = range(min(_WHITENING_ORDER, length // 8) + 1)
    covariance = np.array([np.vdot(noise[:, lag:], noise[:, : length - lag]) for lag in lags])
    if not covariance[0] > 0:
        return np.ones(1)
    covariance /= covariance[0]
    covariance[0] += _WHITE_SHARE
    weights = linalg.solve_toeplitz(covariance[:-1], covariance[1:])
    return np.append(1.0, -weights) / np.sqrt(covariance[0] - weights @ covariance[1:])
