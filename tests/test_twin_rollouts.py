import json

import gymnasium
import numpy as np
import pytest
from twin_loops import times

from safe_tuner.controllers import FunctionController, LinearFeedback
from safe_tuner.rollout import Peak, Return, Rollout, Sum, Watchdog
from safe_tuner.tasks.simulation import build_measure
from safe_tuner.tasks.task import Task
from safe_tuner.twins import LearnedTwin

START = {"kx": -1.0, "kv": -1.0}
GAINS = LinearFeedback({"kx": 0, "kv": 1})


class Cart(gymnasium.Env):
    """A mass on a rail. With `lag`, the motor is a state that is not observed."""

    dt = 0.05
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gymnasium.spaces.Box(-5.0, 5.0, (1,), np.float64)

    def __init__(self, scatter=0.0, noise=0.0, lag=0.0):
        self.scatter, self.noise, self.lag = scatter, noise, lag

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.force = np.array([1.0, 0.0]) + self.np_random.normal(0, self.scatter, 2), 0
        return self._read(), {}

    def step(self, action):
        self.force += (action[0] - self.force) * self.dt / (self.dt + self.lag)
        self.state = self.state + self.dt * np.array([self.state[1], self.force])
        return self._read(), -abs(self.state[0]), False, False, {}

    def _read(self):
        return self.state + self.np_random.normal(0, self.noise, 2)


def cart(env, controller=GAINS, **options):
    metrics = {"error": Sum("x"), "speed": Peak("v")} | options.pop("metrics", {})
    return Rollout(env, controller, metrics, signals={"x": 0, "v": 1}, steps=200, **options)


def forecast_of(rollout, trials, twin=None, **options):
    twin = twin or LearnedTwin.of(rollout)
    logs = [twin.read_trajectories(rollout.trajectories(gains))[1] for gains in trials]
    return twin.fit([(n, trials[n], {}, "safe", log) for n, log in enumerate(logs)], **options)


def assert_predicts(forecast, truth, gains, share):
    assert set(truth) <= set(forecast.metrics), forecast.declined
    draws = forecast.draws(gains)
    assert {name: draws[name].mean() for name in truth} == pytest.approx(dict(truth), rel=share)


def short_steps(start):
    return [start, times(start, 1.15, 0.9), times(start, 0.9, 0.85)]


def test_the_pendulum_with_its_reward_and_decay_rate():
    rollout = build_measure(Task.load("pendulum"))
    described = json.loads(json.dumps(LearnedTwin.of(rollout).describe()))
    start, far = {"k_angle": -12.0, "k_speed": -6.0}, {"k_angle": -18.0, "k_speed": -4.0}
    forecast = forecast_of(rollout, short_steps(start), LearnedTwin.from_description(described))
    assert_predicts(forecast, rollout(far), far, 0.02)
    falling = forecast.draws({"k_angle": [-4.0, -12.0], "k_speed": [-3.0, 0.5]})
    assert np.isnan(falling["episode_return"]).all()
    assert (falling["stability_margin"] < 0).all() and (falling["modulus_margin"] < 0).all()


def test_furuta_with_four_gains():
    rollout = build_measure(Task.load("furuta-4d"))
    start = {"kp_theta": -2.0, "kp_alpha": 35.0, "kd_theta": -0.9, "kd_alpha": 6.9}
    far = times(start, 0.7, 1.4, 1.8, 0.6)
    assert_predicts(forecast_of(rollout, short_steps(start)), rollout(far), far, 0.05)


@pytest.mark.parametrize("noise", [0.0, 0.003])
def test_random_starts_are_no_obstacle_where_the_whole_state_is_logged(noise):
    env, far = Cart(scatter=0.5, noise=noise), times(START, 3.0, 2.0)
    forecast = forecast_of(cart(env), short_steps(START), draws=18)
    same_starts = cart(env)
    errors = [same_starts(far)["error"] for _ in range(3)]
    assert forecast.draws(far)["error"].mean() == pytest.approx(np.mean(errors), rel=0.05)
    assert forecast.draws(far)["error"].std() == pytest.approx(np.std(errors), rel=0.2)


def test_random_starts_with_a_hidden_state_are_no_obstacle_either():
    env, far = Cart(scatter=0.5, lag=0.3), times(START, 1.6, 2.0)
    forecast, same_starts = forecast_of(cart(env), short_steps(START), draws=18), cart(env)
    errors = [same_starts(far)["error"] for _ in range(3)]
    assert forecast.draws(far)["error"].mean() == pytest.approx(np.mean(errors), rel=0.05)


def test_several_episodes_with_a_hidden_state_and_a_function_of_the_observation():
    law = FunctionController(lambda seen, params: params["kx"] * seen[0] + params["kv"] * seen[1])
    options = {"episodes": 3, "same_seeds": True, "aggregate": {"speed": "worst"}}
    rollout = cart(Cart(scatter=0.5, lag=0.3), law, metrics={"return": Return()}, **options)
    far = times(START, 1.6, 2.0)
    assert_predicts(forecast_of(rollout, short_steps(START)), rollout(far), far, 0.03)


def test_one_static_gain_cannot_tell_the_plant():
    assert "two different gains" in forecast_of(cart(Cart()), [START, START]).declined["*"]


def test_a_metric_that_needs_more_than_a_log_holds_is_declined():
    rollout = cart(Cart(), metrics={"last": lambda trajectory: trajectory.observations[-1][0]})
    forecast = forecast_of(rollout, short_steps(START))
    assert "last" in forecast.declined and "error" in forecast.metrics


def test_a_rescued_episode_leaves_no_log():
    rollout = cart(Cart(), watchdog=Watchdog({"v": 1.0}, START))
    measured = rollout(times(START, 5.0, 0.5))
    metrics, log, _ = LearnedTwin.of(rollout).read_trajectories(measured.trajectories)
    assert measured.aborted and not log and metrics == measured
