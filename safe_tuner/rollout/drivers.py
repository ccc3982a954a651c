"""Step episodes through a Gymnasium environment, or side by side through a `VecEnv`."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from safe_tuner.rollout.episode import Episode
from safe_tuner.study.errors import InputError

Begin = Callable[[Any, Any], Episode]

OLD_INTERFACE = (
    "the environment has the old Gym interface ({}). Gymnasium's reset(seed=...) returns "
    "(observation, info) and its step five values. Port it, or wrap it with the shimmy package"
)


def is_vec_env(env: Any) -> bool:
    return hasattr(env, "step_async") and hasattr(env, "env_method")


def attribute(env: Any, name: str) -> Any:
    """An attribute of the environment or of any wrapper around it; None if there is none."""
    with suppress(AttributeError):
        if is_vec_env(env):
            # Asking a subprocess for an attribute that it lacks would kill it.
            return env.get_attr(name, 0)[0] if env.has_attr(name) else None
        return (
            env.get_wrapper_attr(name) if hasattr(env, "get_wrapper_attr") else getattr(env, name)
        )
    return None


def check_interface(env: Any) -> None:
    if not (hasattr(env, "reset") and hasattr(env, "step") and hasattr(env, "action_space")):
        raise InputError(f"env must be a Gymnasium environment or a VecEnv, not {env!r}")
    if is_vec_env(env):
        return
    if hasattr(env, "num_envs") and hasattr(env, "single_action_space"):
        raise InputError("Gymnasium's vector environments are not supported; use a VecEnv")
    accepted = inspect.signature(getattr(env, "unwrapped", env).reset).parameters.values()
    if not any(p.name == "seed" or p.kind is p.VAR_KEYWORD for p in accepted):
        raise InputError(OLD_INTERFACE.format("reset takes no seed"))


def one_by_one(env: Any, seeds: Sequence[int], begin: Begin) -> Iterator[Episode]:
    space = env.action_space
    for seed in seeds:
        first = env.reset(seed=seed)
        if not (isinstance(first, tuple) and len(first) == 2 and isinstance(first[1], dict)):
            raise InputError(OLD_INTERFACE.format("reset returns the observation alone"))
        episode = begin(*first)
        while not episode.over:
            step = env.step(episode.act().astype(space.dtype).reshape(space.shape))
            if len(step) != 5:
                raise InputError(OLD_INTERFACE.format(f"step returns {len(step)} values"))
            episode.record(*step)
        yield episode


def side_by_side(env: Any, seeds: Sequence[int], begin: Begin) -> Iterator[Episode]:
    """`seeds` must be consecutive, as a `VecEnv` numbers its environments' seeds."""
    space = env.action_space
    for offset in range(0, len(seeds), env.num_envs):
        env.seed(seeds[offset])
        observations = env.reset()
        count = min(env.num_envs, len(seeds) - offset)
        episodes = [begin(_row(observations, i), env.reset_infos[i]) for i in range(count)]
        while running := [i for i, episode in enumerate(episodes) if not episode.over]:
            actions = np.zeros((env.num_envs, *space.shape)).clip(space.low, space.high)
            for i in running:
                actions[i] = episodes[i].act().reshape(space.shape)
            observations, rewards, ends, infos = env.step(actions.astype(space.dtype))
            for i in running:
                # A VecEnv resets by itself, and hands the last observation over in `info`.
                seen = infos[i]["terminal_observation"] if ends[i] else _row(observations, i)
                truncated = infos[i].get("TimeLimit.truncated", False)
                episodes[i].record(seen, rewards[i], ends[i] and not truncated, truncated, infos[i])
        yield from episodes


def _row(observations: Any, index: int) -> Any:
    if isinstance(observations, Mapping):
        return {key: value[index] for key, value in observations.items()}
    return observations[index]
