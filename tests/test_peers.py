"""These need the benchmark extra."""

import warnings
from importlib.util import find_spec

import bowl
import numpy as np
import pytest

from safe_tuner import AtLeast, Method, Prior, Safety, Tuner
from safe_tuner.experiments.benchmarks import peers, runner

pytestmark = pytest.mark.skipif(not find_spec("safeopt"), reason="needs the benchmark extra")


@pytest.mark.parametrize("slope", [None, 3.0])
def test_our_safeopt_chooses_as_the_package_does_on_a_shared_grid(slope):
    safeopt, gpy = peers.import_safeopt()
    warnings.simplefilter("ignore")

    def measure(point):
        metrics = bowl.measure({"a": point[0], "b": point[1]})
        return np.array([[-metrics["cost"], 1.1 - metrics["load"]]])

    grid, start = safeopt.linearly_spaced_combinations([(0, 1)] * 2, 31), np.array([0.2, 0.3])
    models = [
        gpy.models.GPRegression(
            start[None], np.array([[y]]), gpy.kern.RBF(2, 1.0, 0.5), noise_var=0.05**2
        )
        for y in measure(start)[0]
    ]
    theirs = safeopt.SafeOpt(models, grid, [-np.inf, 0.0], lipschitz=slope and [slope] * 2, beta=2)
    ours = Tuner(
        bowl.ARGUMENTS["parameters"],
        {"a": 0.2, "b": 0.3},
        maximize="f",
        constraints={"s": AtLeast(0)},
        priors=dict.fromkeys("fs", Prior(0.5, 1, 0, "rbf")),
        noise=dict.fromkeys("fs", 0.05),
        beta=2,
        safety=Safety(self_checks=False),
        method=Method("safeopt", grid=31, lipschitz=slope),
    )
    ours.tell(ours.ask(), dict(zip("fs", measure(start)[0], strict=True)))
    same = 0
    for _ in range(30):
        trial, choice = ours.ask(), theirs.optimize()
        point = np.array(list(trial.params.values()))
        # Where symmetry makes two points equally wide, either is right.
        variances = models[1].predict_noiseless(np.array([point, choice]))[1]
        assert variances[0] == pytest.approx(variances[1], rel=1e-5)
        same += np.allclose(point, choice)
        theirs.add_new_data_point(point, measure(point))
        ours.tell(trial, dict(zip("fs", measure(point)[0], strict=True)))
    assert same >= 20


def test_both_peers_run():
    for run in runner.plan("peers", 1, quick=True)[:2]:
        assert runner.execute(run._replace(trials=3))["trials"] == 3
