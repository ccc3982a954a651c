import bowl
import gpytorch
import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime

from safe_tuner import AtLeast, Prior, Range, Tuner
from safe_tuner.models.fit import negative_log_likelihood
from safe_tuner.models.gp import GaussianProcess
from safe_tuner.models.kernels import NamedKernel
from safe_tuner.models.warp import Warp


class Exact(gpytorch.models.ExactGP):
    def __init__(self, x, y, noise, mean, kernel):
        super().__init__(x, y, gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise))
        self.level, self.kernel = mean, kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(0 * x[:, 0] + self.level, self.kernel(x))


def torch_kernel(name):
    kind = {"rbf": gpytorch.kernels.RBFKernel, "matern52": gpytorch.kernels.MaternKernel}[name]
    kernel = gpytorch.kernels.ScaleKernel(kind(ard_num_dims=2)).double()
    kernel.base_kernel.lengthscale = torch.tensor([3.0, 0.5], dtype=torch.float64)
    kernel.outputscale = 4.0
    return kernel


@pytest.mark.parametrize("name", ["rbf", "matern52"])
@pytest.mark.parametrize("as_object", [False, True])
def test_an_explicit_prior_in_user_units_equals_gpytorchs_exact_gp(name, as_object):
    rng = np.random.default_rng(0)
    x, queries = (rng.uniform([-5, -3], [5, 0], (n, 2)) for n in (15, 6))
    y, sds = 2 + rng.random(15), rng.uniform(0.05, 0.3, 15)
    prior = (
        Prior(mean=1.5, kernel=torch_kernel(name))
        if as_object
        else Prior({"u": 3.0, "v": 0.5}, 4.0, 1.5, name)
    )
    tuner = Tuner(
        {"u": (-5, 5), "v": Range(1e-3, 1, log=True)},
        {"u": 0, "v": 0.1},
        constraints={"s": AtLeast(0.5)},
        priors={"s": prior},
    )
    for (u, v), value, sd in zip(x, y, sds, strict=True):
        tuner.add({"u": u, "v": 10**v}, {"s": value}, noise={"s": sd})
    truth = Exact(*map(torch.tensor, (x, y, sds**2)), 1.5, torch_kernel(name)).eval()(
        torch.tensor(queries)
    )

    ours = np.array([tuner.predict({"u": u, "v": 10**v})["s"] for u, v in queries])
    assert ours[:, 0] == pytest.approx(truth.mean.detach().numpy(), abs=1e-7)
    assert (ours[:, 2] - ours[:, 0]) / 3 == pytest.approx(truth.stddev.detach().numpy(), abs=1e-7)
    joint = tuner.model("s").posterior(torch.tensor(np.c_[queries[:, 0], 10 ** queries[:, 1]]))
    assert torch.allclose(joint.distribution.covariance_matrix, truth.covariance_matrix, atol=1e-7)


def test_botorch_gets_true_gradients_from_the_model():
    model = bowl.tuner(8, **bowl.GIVEN).model("load")
    x = torch.tensor([[[0.3, 0.4], [0.5, 0.2]]], dtype=torch.float64, requires_grad=True)

    def moments(points):
        posterior = model.posterior(points)
        return posterior.mean, posterior.distribution.covariance_matrix

    assert torch.autograd.gradcheck(moments, x, atol=1e-5)


def test_history_equals_the_process_after_each_earlier_trial():
    rng, kernel = np.random.default_rng(1), NamedKernel("rbf", np.array([0.3, 0.4]), 2.0)
    x, y, noise, queries = rng.random((8, 2)), rng.random(8), np.full(8, 0.05), rng.random((5, 2))
    whole = GaussianProcess(kernel, 0.3, x, y, noise)
    means, variances = whole.history(whole.posterior(queries))
    for n in range(1, 9):
        early = GaussianProcess(kernel, 0.3, x[:n], y[:n], noise[:n]).posterior(queries)
        assert means[:, n - 1] == pytest.approx(early.mean)
        assert variances[:, n - 1] == pytest.approx(early.variance)
    assert whole.information()[-1] == pytest.approx(
        np.linalg.slogdet(np.eye(8) + kernel(x, x) / 0.05)[1] / 2
    )


def test_the_likelihoods_gradient_matches_differences():
    rng = np.random.default_rng(2)
    data = rng.random((12, 3)), rng.random(12), np.full(12, 0.01), rng.random(12)
    logs = np.log([0.3, 0.5, 0.2, 1.2, 0.1])
    numeric = approx_fprime(logs, lambda at: negative_log_likelihood(at, *data)[0], 1e-6)
    assert negative_log_likelihood(logs, *data)[1] == pytest.approx(numeric, abs=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_warp_keeps_the_limit_and_inverts(sign):
    warp, values = Warp(sign, 5.0, 2.0, 6.0), np.linspace(-20, 20, 41)
    assert warp.to_latent(np.array([5.0, 5.0 + 2 * sign])) == pytest.approx([0, 1])
    latent = warp.to_latent(values)
    assert warp.to_metric(latent) == pytest.approx(values)
    assert warp.slope(latent) == pytest.approx(
        sign * (warp.to_latent(values + 1e-7) - latent) / 1e-7, rel=1e-4
    )


@pytest.mark.filterwarnings("ignore::safe_tuner.SafetyWarning")
@pytest.mark.parametrize("sd", [0.0, 0.02])
@pytest.mark.parametrize("given", [{}, {"priors": bowl.GIVEN["priors"]}])
def test_200_repeats_do_not_break_the_model(sd, given):
    tuner, rng, start = bowl.tuner(**given), np.random.default_rng(0), bowl.ARGUMENTS["start"]
    for _ in range(200):
        tuner.add(
            start, {k: v + sd * rng.standard_normal() for k, v in bowl.measure(start).items()}
        )
    assert tuner.predict(start)["load"].mean == pytest.approx(0.4, abs=0.01)
    trial = tuner.ask()
    assert trial.params != start
    assert tuner.is_safe(trial.params)
