"""Train a small policy, change the plant under it, and safely tune three parameters on top.

python -m safe_tuner.experiments.policy_example
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium
import torch
from stable_baselines3 import SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from safe_tuner import AtMost, Tuner
from safe_tuner.controllers import FrozenPolicy
from safe_tuner.envs import PendulumAngle, SetAttributes, StartState
from safe_tuner.rollout import Peak, Return, Rollout
from safe_tuner.study.checks import describe


class _NearUpright(gymnasium.Wrapper[Any, Any, Any, Any]):
    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        return self.env.reset(seed=seed, options={"x_init": 0.3, "y_init": 0.3})


def train(folder: Path, steps: int) -> None:
    """Learn to balance Gymnasium's pendulum as it comes."""
    plant = PendulumAngle(_NearUpright(gymnasium.make("Pendulum-v1", max_episode_steps=20)))
    env = VecNormalize(DummyVecEnv([lambda: plant]), gamma=0.9)
    options = {"net_arch": [32, 32]}
    model = SAC("MlpPolicy", env, 3e-3, gamma=0.9, batch_size=128, policy_kwargs=options, seed=0)
    folder.mkdir(parents=True, exist_ok=True)
    model.learn(steps)
    env.save(str(folder / "normalization.pkl"))
    model.save(folder / "policy.zip")


def changed_plant(angle: float) -> gymnasium.Env[Any, Any]:
    """A quarter heavier, with a motor that pulls to one side."""
    env = gymnasium.make("Pendulum-v1", max_episode_steps=100)
    plant = PendulumAngle(StartState(SetAttributes(env, m=1.25), [angle, 0.0]))
    return gymnasium.wrappers.TransformAction(
        plant, lambda torque: torque + 0.3, plant.action_space
    )


def tune(folder: Path, trials: int) -> Tuner:
    policy = FrozenPolicy(
        folder / "policy.zip", folder / "normalization.pkl", residual={"k_speed": 1}
    )
    measure = Rollout(
        DummyVecEnv([partial(changed_plant, angle) for angle in (-0.15, 0.15)]),
        policy,
        {"episode_return": Return(), "peak_angle": Peak("angle"), "peak_speed": Peak("speed")},
        signals={"angle": 0, "speed": 1},
        episodes=2,
        aggregate={"peak_angle": "worst", "peak_speed": "worst"},
    )
    tuner = Tuner(
        {"action_gain": (0.5, 2.0), "action_bias": (-1.0, 1.0), "k_speed": (-3.0, 1.0)},
        policy.unchanged,
        maximize="episode_return",
        constraints={"peak_angle": AtMost(0.25), "peak_speed": AtMost(0.8)},
        directory=folder,
    )
    tuner.run(measure, max(trials - len(tuner.trials), 0))
    tuner.report(folder / "report.html", "a frozen policy on a changed pendulum")
    return tuner


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/policy"))
    parser.add_argument("--steps", type=int, default=4000, help="of training")
    parser.add_argument("--trials", type=int, default=40)
    options = parser.parse_args()
    torch.set_num_threads(1)
    if not (options.out / "policy.zip").exists():
        train(options.out, options.steps)
    tuner = tune(options.out, options.trials)
    for label, trial in (("unchanged", tuner.trials[0]), ("tuned", tuner.best())):
        print(f"{label}: {describe(trial.params)} -> {describe(trial.metrics)}")
    print(
        f"{sum(t.status != 'safe' for t in tuner.trials)} violations in {len(tuner.trials)} trials"
    )


if __name__ == "__main__":
    main()
