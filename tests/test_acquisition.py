import math

import bowl
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from scipy import integrate, stats

from safe_tuner import AtLeast, InputError, Method, Prior, Tuner
from safe_tuner.acquisition import InformationSafeExploration
from safe_tuner.acquisition.ise import safety_information
from safe_tuner.acquisition.mes import max_value_information
from safe_tuner.acquisition.methods import METHODS
from safe_tuner.experiments.benchmarks import paper_problems, search_quality


def ise_by_quadrature(mean, variance, covariance, reading_variance):
    def entropy(mu, var):
        return math.log(2) * np.exp(-(mu**2) / (var * math.pi * math.log(2)))

    shift = covariance / math.sqrt(reading_variance)
    after = integrate.quad(
        lambda u: stats.norm.pdf(u) * entropy(mean + shift * u, variance - shift**2), -9, 9
    )
    return entropy(mean, variance) - after[0]


@pytest.mark.parametrize(
    ("mean", "sd_z", "sd_x", "correlation", "noise", "expected"),
    [
        (0.3, 1.0, 0.8, 0.7, 0.05, 0.165294098561),
        (-1.0, 0.6, 0.3, 0.95, 0.2, 0.032302234614),
        (2.0, 1.5, 2.0, 0.5, 0.001, 0.042806084109),
    ],
)
def test_ise_gives_the_reference_values(mean, sd_z, sd_x, correlation, noise, expected):
    share = (correlation * sd_x) ** 2 / (sd_x**2 + noise)
    assert safety_information((mean / sd_z) ** 2, share) == pytest.approx(expected, abs=1e-11)


def test_ise_on_a_users_single_task_gp_matches_quadrature_and_can_be_optimised():
    x = torch.tensor([[0.1], [0.3], [0.45]], dtype=torch.float64)
    model = SingleTaskGP(x, 12 - 5 * x, torch.full_like(x, 0.01)).eval()
    targets = torch.tensor([[0.6], [0.9]], dtype=torch.float64)
    ise = InformationSafeExploration(model, targets, threshold=10.0, noise_variance=0.01)
    point = torch.tensor([[0.5]], dtype=torch.float64)
    joint = model.posterior(torch.cat([point, targets])).distribution
    mean, covariance = joint.mean.detach().numpy(), joint.covariance_matrix.detach().numpy()
    truth = max(
        ise_by_quadrature(mean[z] - 10, covariance[z, z], covariance[0, z], covariance[0, 0] + 0.01)
        for z in (1, 2)
    )
    assert ise(point[None]).item() == pytest.approx(truth, abs=1e-7)
    assert InformationSafeExploration(model, targets, 10.0)(point[None]).item() == pytest.approx(
        truth, abs=1e-6
    )
    _, value = optimize_acqf(ise, torch.tensor([[0.0], [0.55]], dtype=torch.float64), 1, 2, 16)
    assert value >= truth


def test_the_tuners_ise_gain_is_the_botorch_functions():
    tuner = bowl.tuner(6, **bowl.GIVEN, method="ise")
    trial, ticks = tuner.ask(), torch.linspace(0, 1, 70, dtype=torch.float64)
    ise = InformationSafeExploration(tuner.model("load"), torch.cartesian_prod(ticks, ticks))
    value = ise(torch.tensor([[list(trial.params.values())]], dtype=torch.float64)).item()
    assert trial.gains["ise"] == pytest.approx(value, rel=0.05)


@pytest.mark.parametrize("gap", [-1.0, 0.0, 0.7, 2.0])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.93])
def test_mes_matches_the_entropy_of_a_noisy_reading(gap, share):
    u, signal = np.linspace(-10, 10, 20001), math.sqrt(1 - share**2)
    density = stats.norm.pdf(u) * stats.norm.cdf((gap - signal * u) / share) / stats.norm.cdf(gap)
    truth = stats.norm.entropy() + integrate.trapezoid(density * np.log(density + 1e-300), u)
    assert max_value_information(np.array([gap]), np.array([share]))[0] == pytest.approx(
        truth, abs=1e-3
    )


def test_mes_is_the_papers_formula_without_noise_and_vanishes_in_noise():
    printed = 0.5 * stats.norm.pdf(0.5) / (2 * stats.norm.cdf(0.5)) - stats.norm.logcdf(0.5)
    assert max_value_information(np.full(2, 0.5), np.array([0.0, 1.0])) == pytest.approx(
        [printed, 0], abs=1e-4
    )


def test_the_search_comes_close_to_brute_force():
    problems = [paper_problems.gp_sample(seed, same=False) for seed in (0, 2, 3)]
    ratios = [r for problem in problems for r in search_quality.ratios(problem, 0, 30, every=5)]
    assert len(ratios) >= 16
    assert np.mean(np.array(ratios) >= 0.95) >= 0.9


@pytest.mark.parametrize("search", [{}, {"lines": 3}, {"grid": 40}])
@pytest.mark.parametrize("name", METHODS)
def test_every_method_proposes_only_certified_gains_and_gets_somewhere(name, search):
    tuner = bowl.tuner(**bowl.GIVEN, method=Method(name, expansion_trials=5, **search))
    for _ in range(14):
        trial = tuner.ask()
        assert tuner.is_safe(trial.params)
        assert tuner.tell(trial, bowl.measure(trial.params)).status == "safe"
    assert tuner.best().metrics["cost"] < 0.3
    if name == "stageopt":
        assert [t.reason for t in tuner.trials[1:]] == ["expand"] * 5 + ["improve"] * 8


@pytest.mark.parametrize("slope", [None, 0.5, 8.0])
def test_safeopt_follows_its_definition(slope):
    grid = np.linspace(0, 1, 60)

    def bounds(x, y):
        def kernel(a, b):
            return np.exp(-0.5 * (np.subtract.outer(a, b) / 0.2) ** 2)

        weights = np.linalg.solve(kernel(x, x) + 0.05**2 * np.eye(len(x)), kernel(x, grid))
        sd = np.sqrt(1 - (weights * kernel(x, grid)).sum(0))
        return y @ weights - 2 * sd, y @ weights + 2 * sd

    tuner = Tuner(
        {"x": (0, 1)},
        {"x": grid[20]},
        maximize="s",
        constraints={"s": AtLeast(0)},
        priors={"s": Prior(0.2, 1, 0, "rbf")},
        noise={"s": 0.05},
        beta=2,
        method=Method("safeopt", grid=60, lipschitz=slope),
    )
    for _ in range(12):
        trial = tuner.ask()
        if tuner.trials:
            x, y = np.array([(t.params["x"], t.metrics["s"]) for t in tuner.trials]).T
            low, high = bounds(x, y)
            safe = low >= 0
            eligible = safe & (high >= low[safe].max())
            for i in np.flatnonzero(safe):
                hoped = (
                    bounds(np.append(x, grid[i]), np.append(y, high[i]))[0]
                    if slope is None
                    else high[i] - slope * abs(grid - grid[i])
                )
                eligible[i] |= (hoped[~safe] >= 0).any()
            chosen = round(trial.params["x"] * 59)
            assert eligible[chosen]
            assert (high - low)[chosen] == pytest.approx((high - low)[eligible].max())
        tuner.tell(trial, {"s": 0.3 + math.sin(6 * trial.params["x"])})


@pytest.mark.parametrize("method", ["ise", "mes-safe"])
def test_trials_go_where_the_noise_is_low(method):
    tuner = Tuner(
        {"x": (-1, 1)},
        {"x": 0},
        maximize="s",
        constraints={"s": AtLeast(0)},
        priors={"s": Prior(0.5, 1, 0, "rbf")},
        noise={"s": lambda p: 0.02 if p["x"] >= 0 else 2.0},
        method=method,
    )
    tuner.run(lambda _: {"s": 1.0}, 4)
    assert min(trial.params["x"] for trial in tuner.trials[1:]) > 0


def test_unconstrained_mes_cannot_be_picked():
    with pytest.raises(InputError, match="ignores all limits"):
        bowl.tuner(method="mes")
