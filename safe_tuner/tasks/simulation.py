"""Build the `measure` that a task file describes. This runs the code that the file names."""

import importlib
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Any

import gymnasium

from safe_tuner.controllers import CONTROLLERS, FunctionController
from safe_tuner.envs import PendulumAngle, SetAttributes, StartState
from safe_tuner.rollout import DecayRate, Rollout, Watchdog, drivers
from safe_tuner.rollout.metrics import METRICS
from safe_tuner.rollout.watchdog import Gains
from safe_tuner.study import checks
from safe_tuner.study.errors import InputError
from safe_tuner.study.twin import MARGINS
from safe_tuner.tasks.pid_table import pid_of
from safe_tuner.tasks.task import STABILITY_METRIC, Task

WRAPPERS: dict[str, Callable[..., Any]] = {
    "start_state": StartState,
    "pendulum_angle": PendulumAngle,
    "set_attributes": SetAttributes,
}


def build_measure(
    task: Task, safe_params: Callable[[], Gains] | None = None
) -> Callable[..., Mapping[str, float]]:
    """`safe_params` gives the gains that the watchdog hands over to; by default the start."""
    with _importing_from(task.path.parent):
        if "measure" in task.document:
            return _find(task.document["measure"], {}, "measure")
        if "environment" not in task.document:
            raise InputError(
                f"{task.path.name} has no [environment] and no measure, so it cannot run by "
                "itself. Drive it with safe-tuner init, ask and tell, or run it in a terminal"
            )
        return _rollout(task, safe_params)


def build_controller(task: Task) -> Any:
    with _importing_from(task.path.parent):
        controller = _controller(task.table("controller"), task.path.parent)
    if controller.parameters is not None:
        checks.exactly(task.definition().parameters, controller.parameters, "controller parameter")
    return controller


def build_metrics(task: Task) -> dict[str, Any]:
    with _importing_from(task.path.parent):
        metrics = {name: _metric(entry, name) for name, entry in task.table("metrics").items()}
    if "stability" in task.document:
        options = {key: v for key, v in task.table("stability").items() if key != "at_least"}
        metrics[STABILITY_METRIC] = _call(DecayRate, options, "[stability]")
    return metrics


def _rollout(task: Task, safe_params: Callable[[], Gains] | None) -> Rollout:
    definition = task.definition()
    if definition.contexts:
        raise InputError("an [environment] cannot set contexts; give a measure function")
    controller, metrics = build_controller(task), build_metrics(task)
    for name in definition.metrics:
        if name in MARGINS and name not in metrics:
            raise InputError(f'a limit on {name} needs [twin] with use = "learned"')
        checks.known(name, metrics, "metric")

    options: dict[str, Any] = task.table("rollout")
    if "termination" in options:
        options["termination"] = _termination(options["termination"])
    signals = {name: _imported(entry, "signal") for name, entry in task.table("signals").items()}
    watchdog = _watchdog(task.table("watchdog"), safe_params or definition.starts[0])
    options = {"signals": signals, "watchdog": watchdog, "seed": definition.seed} | options
    options["tuner"] = definition
    env = _environment(task.table("environment"))
    return _call(Rollout, options, "[rollout]", env, controller, metrics)


def _termination(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return _imported(entry, "termination")
    return {verdict: _imported(test, "termination test") for verdict, test in entry.items()}


def _imported(entry: Any, kind: str) -> Any:
    return _find(entry, {}, kind) if isinstance(entry, str) and ":" in entry else entry


def _environment(table: dict[str, Any]) -> Any:
    for key in table:
        checks.known(key, ("id", "use", "arguments", "wrappers"), "key in [environment]:")
    arguments = checks.named(table.get("arguments"), "the environment's arguments")
    if ("id" in table) == ("use" in table):
        raise InputError('[environment] needs either an id or use = "module:name"')
    if "use" in table:
        env = _call(_find(table["use"], {}, "environment"), arguments, "[environment]")
    else:
        try:
            # The passive checker would trip over the old interface before we can explain it.
            env = gymnasium.make(table["id"], **{"disable_env_checker": True} | arguments)
        except (gymnasium.error.Error, ImportError, TypeError) as error:
            if "inherit from" in str(error):
                raise InputError(drivers.OLD_INTERFACE.format("it is no gymnasium.Env")) from error
            raise InputError(f"cannot make the environment {table['id']!r}: {error}") from error
    drivers.check_interface(env)
    for entry in table.get("wrappers", []):
        wrapper, options = _entry(entry, WRAPPERS, "wrapper")
        env = _call(wrapper, options, f"wrapper {wrapper.__name__}", env)
    return env


def _controller(table: dict[str, Any], folder: Path) -> Any:
    if table.get("use", "pid" if "preset" in table else None) == "pid":
        return pid_of(table)
    found, options = _entry(table, CONTROLLERS, "controller")
    if table["use"] == "policy":
        options |= {
            key: folder / options[key]
            for key in ("model", "normalization")
            if isinstance(options.get(key), str)
        }
        if "classical" in options:
            options["classical"] = _controller(
                checks.named(options["classical"], "classical"), folder
            )
    if table["use"] in ("multi_loop", "cascade") and isinstance(options.get("loops"), list):
        parts = [{"use": "pid"} | checks.named(part, "a loop") for part in options["loops"]]
        options["loops"] = [_controller(part, folder) for part in parts]
    if list(options) == ["signals"] and _is_law(found):
        return FunctionController(found, **options)
    if "signals" in options and _makes_a_law(found):
        signals = options.pop("signals")
        return FunctionController(_call(found, options, "[controller]"), signals=signals)
    made = _call(found, options, "[controller]") if inspect.isclass(found) or options else found
    return made if hasattr(made, "start") else FunctionController(made)


def _is_law(found: Any) -> bool:
    """Whether it is `function(observation, params)`, and not one that makes a controller."""
    if inspect.isclass(found) or hasattr(found, "start"):
        return False
    arguments = inspect.signature(found).parameters.values()
    return sum(a.default is a.empty and a.kind <= a.POSITIONAL_OR_KEYWORD for a in arguments) == 2


def _makes_a_law(found: Any) -> bool:
    """Whether it is a class whose objects are called as a law, and that takes no `signals`."""
    if not inspect.isclass(found) or hasattr(found, "start"):
        return False
    arguments = inspect.signature(found).parameters
    return "signals" not in arguments and all(a.kind < a.VAR_KEYWORD for a in arguments.values())


def _metric(entry: Any, name: str) -> Any:
    found, options = _entry(entry, METRICS, "metric kind")
    if inspect.isclass(found):
        return _call(found, options, f"metric {name!r}")
    _check_call(found, options, f"metric {name!r}", None)
    return wraps(found)(lambda trajectory: found(trajectory, **options)) if options else found


def _watchdog(table: dict[str, Any], fallback: Gains | Callable[[], Gains]) -> Watchdog | None:
    for key in table:
        checks.known(key, ("enabled", "trip", "then"), "key in [watchdog]:")
    then = checks.known(table.get("then", "hand over"), ("hand over", "stop"), "watchdog action")
    if not table or not checks.flag(table.get("enabled", True), "the watchdog's enabled"):
        return None
    return Watchdog(table.get("trip", {}), None if then == "stop" else fallback)


def _entry(entry: Any, ours: Mapping[str, Any], kind: str) -> tuple[Any, dict[str, Any]]:
    """What a name, or a table's `use`, stands for, and the table's other keys."""
    options = {"use": entry} if isinstance(entry, str) else checks.named(entry, f"a {kind}")
    if "use" not in options:
        raise InputError(f'a {kind} needs use = "module:name" or one of {", ".join(ours)}')
    return _find(options.pop("use"), ours, kind), options


def _find(name: Any, ours: Mapping[str, Any], kind: str) -> Any:
    if not isinstance(name, str) or ":" not in name:
        if not ours:
            raise InputError(f'the {kind} must be given as "module:name", not {name!r}')
        return ours[checks.known(name, ours, kind)]
    module_name, _, attribute = name.partition(":")
    try:
        module = importlib.import_module(module_name.removesuffix(".py"))
    except Exception as error:
        raise InputError(f"cannot import the {kind} {name!r}: {error!r}") from error
    public = [entry for entry in dir(module) if not entry.startswith("__")]
    found = getattr(module, checks.known(attribute, public, f"name in {module_name}:"))
    if not (callable(found) or hasattr(found, "start")):
        raise InputError(f"the {kind} {name!r} is not a function or a class")
    return found


def _check_call(function: Any, options: Mapping[str, Any], what: str, *first: Any) -> None:
    signature = inspect.signature(function)
    if not any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values()):
        for key in options:
            checks.known(key, list(signature.parameters)[len(first) :], f"key in {what}:")
    try:
        signature.bind(*first, **options)
    except TypeError as error:
        raise InputError(f"{what}: {error}") from None


def _call(function: Any, options: Mapping[str, Any], what: str, *first: Any) -> Any:
    _check_call(function, options, what, *first)
    return function(*first, **options)


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))
