"""Load what stable-baselines3 saves, whichever algorithm saved it."""

import pickle
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any

import gymnasium
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize

from safe_tuner.study.errors import InputError


def load_policy(model: Any) -> BasePolicy:
    """A copy of the policy on the CPU, which further training cannot change."""
    if isinstance(model, str | Path):
        saved, weights = _read_zip(Path(model))
    elif isinstance(getattr(model, "policy", None), BasePolicy):
        saved, weights = vars(model), model.policy.state_dict()
    else:
        raise InputError(f"model must be a stable-baselines3 model or its .zip, not {model!r}")
    if not isinstance(saved["action_space"], gymnasium.spaces.Box):
        raise InputError(f"the policy's actions must be continuous, not {saved['action_space']}")
    # The algorithms' own `load` would reseed the host's random generators; this touches none.
    options = dict(saved.get("policy_kwargs", {}))
    if saved.get("use_sde"):
        options["use_sde"] = True
    with torch.random.fork_rng(devices=[]):
        spaces = saved["observation_space"], saved["action_space"]
        policy = saved["policy_class"](*spaces, lambda _: 0.0, **options)
    policy.load_state_dict(weights)
    policy.set_training_mode(False)
    return policy.requires_grad_(False)


def load_normalization(given: Any, space: gymnasium.Space[Any]) -> Callable[[Any], Any]:
    if given is None:
        return lambda observation: observation
    statistics = given
    if isinstance(given, str | Path):
        try:
            statistics = pickle.loads(Path(given).read_bytes())
        except Exception as error:
            raise InputError(
                f"cannot read VecNormalize statistics from {given}: {error}"
            ) from error
    if not isinstance(statistics, VecNormalize):
        raise InputError(f"normalization must be a VecNormalize or its file, not {given!r}")
    if statistics.observation_space.shape != space.shape:
        raise InputError(
            f"the statistics are for observations of shape {statistics.observation_space.shape}, "
            f"the policy for {space.shape}"
        )
    frozen = VecNormalize.__new__(VecNormalize)
    for name in ("norm_obs", "norm_obs_keys", "obs_rms", "clip_obs", "epsilon"):
        setattr(frozen, name, deepcopy(vars(statistics).get(name)))
    return frozen.normalize_obs


def _read_zip(path: Path) -> tuple[dict[str, Any], Any]:
    try:
        saved, weights, _ = load_from_zip_file(path, device="cpu")
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot read a policy from {path}: {error}") from error
    if not saved or "policy_class" not in saved or "policy" not in weights:
        raise InputError(f"{path} is not a saved stable-baselines3 model")
    return saved, weights["policy"]
