"""The settings of a surrogate that make its samples most likely, by GPyTorch and BoTorch."""

import math
import warnings
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior
from threadpoolctl import threadpool_limits

from safe_tuner.models.space import Array
from safe_tuner.twins.simulated.samples import Batch, Samples
from safe_tuner.twins.simulated.surrogate import Scale, Surrogate

_STEPS = 20
# The fit sees at most this many samples, and so many more for each gain.
_MOST, _MORE = 100, 12
# Settings last until the samples have grown by this factor, or new ones are this many sds off.
_GROWTH, _SURPRISE = 3.0, 1.7


def is_stale(samples: Samples, new: Batch) -> bool:
    """Whether the stored settings no longer serve once the new samples are added."""
    (points, columns), known = samples.table(new), len(samples)
    sizes = np.cumsum([len(batch.gains) for batch in samples.batches])
    fitted_on = max((n for n, b in zip(sizes, samples.batches, strict=True) if b.fits), default=0)
    if columns.keys() - samples.fits.keys() or len(points) >= _GROWTH * fitted_on:
        return True
    return any(
        Surrogate(points[:known], values[:known], samples.fits[name]).surprise(
            points[known:], values[known:]
        )
        > _SURPRISE
        for name, values in columns.items()
    )


def fitted(samples: Samples, new: Batch) -> dict[str, dict[str, Any]]:
    """Each metric's settings as JSON, for the stored samples and the new ones."""
    points, columns = samples.table(new)
    fits = {}
    with threadpool_limits(1), torch.enable_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of inputs outside the unit cube, and of few steps
        for name, values in columns.items():
            scale = Scale.of(name, values, samples.situation.definition)
            fullest = values[:, np.isfinite(values).sum(axis=0).argmax()]
            rows = np.flatnonzero(np.isfinite(fullest))
            rows = np.random.default_rng(0).permutation(rows)[: _MOST + _MORE * points.shape[1]]
            latent = scale.latent(fullest[rows])
            kernel = _kernel(points[rows], latent, scale.blur(latent), samples.space.spread)
            fits[name] = {"scale": asdict(scale), **kernel}
    return fits


def _kernel(points: Array, latent: Array, blur: Array, spread: float) -> dict[str, Any]:
    """The priors keep a few samples, or flat ones, from claiming to know what lies far off."""
    matern = MaternKernel(
        nu=2.5,
        ard_num_dims=points.shape[1],
        lengthscale_prior=LogNormalPrior(math.log(1.5 * spread), 0.6),
        lengthscale_constraint=Interval(0.15, 15.0 * spread),
    )
    kernel = ScaleKernel(
        matern, outputscale_prior=LogNormalPrior(0.0, 1.0), outputscale_constraint=Interval(0.2, 99)
    )
    likelihood = FixedNoiseGaussianLikelihood(
        torch.from_numpy(blur + 1e-5),
        learn_additional_noise=True,
        noise_constraint=Interval(3e-5, 2.0),
    )
    model = SingleTaskGP(
        torch.from_numpy(points),
        torch.from_numpy(latent - latent.mean())[:, None],
        likelihood=likelihood,
        covar_module=kernel,
        mean_module=ZeroMean(),
        outcome_transform=None,
    )
    matern.lengthscale, kernel.outputscale, likelihood.second_noise = 1.5 * spread, 1.0, 1e-3
    evidence = ExactMarginalLogLikelihood(likelihood, model).train()
    fit_gpytorch_mll_scipy(evidence, options={"maxiter": _STEPS, "ftol": 1e-3})
    return {
        "lengths": matern.lengthscale.detach().ravel().tolist(),
        "variance": kernel.outputscale.item(),
        "noise": likelihood.second_noise.item(),
    }
