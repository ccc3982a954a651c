"""Operations on sampled signals. Time is the last axis throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

Array = NDArray[Any]

_NORMAL_MEDIAN_DEVIATION = 0.6745
_LIVELINESS = np.append(0.0, np.geomspace(1e-5, 10, 13))  # a step's variance over the noise's
_PRICE_OF_A_WALK = 4.0  # in twice the log-likelihood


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


def trend(values: Array) -> Array:
    """The random walk under white noise, as lively as the values show it to be; or their mean."""
    count = values.shape[-1]
    terms = fft.dct(values, norm="ortho")
    walk = _LIVELINESS[:, None] / (2 - 2 * np.cos(np.pi * np.arange(1, count) / count))
    noise = np.mean(terms[..., None, 1:] ** 2 / (1 + walk), axis=-1) + 1e-300
    costs = (count - 1) * np.log(noise) + np.log1p(walk).sum(axis=-1)
    best = np.argmin(costs + _PRICE_OF_A_WALK * (_LIVELINESS > 0), axis=-1)
    terms[..., 1:] *= (walk / (1 + walk))[best]
    return fft.idct(terms, norm="ortho")


def white_noise(values: Array) -> Array:
    """The standard deviation of white noise on a smooth signal, from its third differences."""
    return robust_sd(np.diff(values, 3)) / np.sqrt(20)
