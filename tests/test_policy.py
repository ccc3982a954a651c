import gymnasium
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from safe_tuner import InputError
from safe_tuner.controllers import FrozenPolicy, LinearFeedback
from safe_tuner.experiments import policy_example
from safe_tuner.rollout.controller import Loop

LOOP = Loop(0.05, np.array([-2.0]), np.array([2.0]))
SEEN = np.array([0.8, 0.6, -1.0], dtype=np.float32)


@pytest.mark.parametrize(
    ("name", "options"),
    [("PPO", {}), ("PPO", {"use_sde": True}), ("A2C", {}), ("SAC", {}), ("TD3", {}), ("DDPG", {})],
)
def test_the_start_is_the_saved_policy_with_frozen_statistics(name, options, tmp_path):
    env = VecNormalize(DummyVecEnv([lambda: gymnasium.make("Pendulum-v1")]))
    model = getattr(sb3, name)("MlpPolicy", env, policy_kwargs={"net_arch": [8]}, seed=0, **options)
    env.reset()
    for _ in range(30):
        env.step(np.zeros((1, 1)))
    model.save(tmp_path / "policy.zip")
    env.save(tmp_path / "statistics.pkl")
    expected = model.predict(env.normalize_obs(SEEN), deterministic=True)[0]

    before = torch.get_rng_state()
    policies = (
        FrozenPolicy(tmp_path / "policy.zip", tmp_path / "statistics.pkl"),
        FrozenPolicy(model, env),
    )
    assert torch.equal(before, torch.get_rng_state())
    env.step(np.ones((1, 1)))
    for policy in policies:
        assert policy.start(policy.unchanged, LOOP)(SEEN) == pytest.approx(expected)


def test_gain_bias_residual_and_blend():
    model = sb3.PPO("MlpPolicy", "Pendulum-v1", seed=0)
    policy = FrozenPolicy(
        model, residual={"k": 2}, classical=LinearFeedback({"c": 1}, fixed={"c": 2})
    )
    own = model.predict(SEEN, deterministic=True)[0]
    action = policy.start({"action_gain": 3, "action_bias": 0.1, "k": 0.5, "blend": 0.25}, LOOP)(
        SEEN
    )
    assert action == pytest.approx(0.75 * (3 * own + 0.1 - 0.5) + 0.25 * 1.2, abs=1e-6)


def test_unfit_models_are_refused(tmp_path):
    with pytest.raises(InputError, match="continuous"):
        FrozenPolicy(sb3.PPO("MlpPolicy", "CartPole-v1"))
    with pytest.raises(InputError, match="cannot read a policy"):
        FrozenPolicy(tmp_path / "missing.zip")


def test_the_example_improves_a_trained_policy_without_a_violation(tmp_path):
    policy_example.train(tmp_path, 2500)
    tuner = policy_example.tune(tmp_path, 20)
    assert {trial.status for trial in tuner.trials} == {"safe"}
    assert tuner.best().metrics["episode_return"] > 0.9 * tuner.trials[0].metrics["episode_return"]
