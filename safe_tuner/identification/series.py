"""Operations on sampled signals. Time is the last axis throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

Array = NDArray[Any]

_NORMAL_MEDIAN_DEVIATION = 0.6745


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


def robust_sd(values: Array) -> Array:
    """The standard deviation about 0, by the median, so that a few large values do not count."""
    return np.median(np.abs(values), axis=-1) / _NORMAL_MEDIAN_DEVIATION


def white_noise(values: Array) -> Array:
    """The standard deviation of white noise on a smooth signal, from its third differences."""
    return robust_sd(np.diff(values, 3)) / np.sqrt(20)
