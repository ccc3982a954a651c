"""A task file's `[rig]` table, checked as a whole before anything touches the machine."""

import re
import shutil
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from safe_tuner.storage.gains import EVERY_NODE
from safe_tuner.study import checks
from safe_tuner.study.definition import Definition
from safe_tuner.study.errors import InputError

Command = list[str]

_KEYS = ("apply", "read_back", "trial", "apply_timeout", "trial_timeout", "log", "node")
_APPLY_SECONDS = 60.0
_ALL_GAINS = "{gains}"


@dataclass(frozen=True)
class RigSettings:
    """Where there is no command, a person does that part. Commands run in `folder`."""

    folder: Path
    apply: list[Command]
    read_back: list[Command]
    trial: Command
    apply_timeout: float
    trial_timeout: float
    log: str
    node: str

    @classmethod
    def from_table(cls, table: Mapping[str, Any], folder: Path, definition: Definition) -> Self:
        for key in table:
            checks.known(key, _KEYS, "key in [rig]:")
        if "trial" in table and "trial_timeout" not in table:
            raise InputError("[rig] needs trial_timeout: the seconds after which a trial is ended")
        for key in ("log", "node"):
            if not isinstance(table.get(key, ""), str):
                raise InputError(f"{key} in [rig] must be text, not {table[key]!r}")
        settings = cls(
            folder,
            _commands(table.get("apply"), "apply", folder),
            _commands(table.get("read_back"), "read_back", folder),
            _command(table["trial"], "trial", folder) if "trial" in table else [],
            checks.positive(table.get("apply_timeout", _APPLY_SECONDS), "apply_timeout"),
            checks.positive(table.get("trial_timeout", 1), "trial_timeout"),
            table.get("log", ""),
            table.get("node", EVERY_NODE),
        )
        settings._check_placeholders(definition)
        return settings

    def _check_placeholders(self, definition: Definition) -> None:
        names = [*definition.inputs, "ros2"]
        applying = [word for command in self.apply for word in command]
        used = _placeholders(applying, [*names, "gains"], "apply")
        _placeholders(self.trial, [*names, "gains", "trial", *["log"] * bool(self.log)], "trial")
        reading = [word for command in self.read_back for word in command]
        _placeholders(reading, list(definition.contexts), "read_back")
        _placeholders([self.log], ["trial"], "log")
        for word in [*applying, *self.trial] * ("gains" not in definition.inputs):
            if word != _ALL_GAINS and "gains" in _mentioned(word, names):
                raise InputError(f"{_ALL_GAINS} must be an argument of its own, not in {word!r}")
        missing = [name for name in definition.parameters if name not in used]
        if self.apply and missing and not (used & {"gains", "ros2"}) - definition.inputs.keys():
            raise InputError(
                f"apply in [rig] never gets {missing[0]!r}; add the argument "
                f'"{_ALL_GAINS}", "{{ros2}}" or "{{{missing[0]}}}"'
            )


def filled(command: Command, values: Mapping[str, str], gains: list[str]) -> Command:
    """The command with its placeholders replaced. A value never becomes two arguments."""
    pattern, words = _pattern(values), []
    for word in command:
        if word == _ALL_GAINS and "gains" not in values:
            words += gains
        else:
            words.append(pattern.sub(lambda m: m["literal"] or values[m["name"]], word))
    return words


def _pattern(names: Collection[str]) -> re.Pattern[str]:
    """{name}, or {{name}} to mean just that text. Other braces, as in YAML or JSON, are text."""
    name = "|".join([*map(re.escape, names), r"[^\W\d][\w.]*"])
    return re.compile(rf"\{{(?P<literal>\{{(?:{name})\}})\}}|\{{(?P<name>{name})\}}")


def _mentioned(word: str, names: Collection[str]) -> list[str]:
    return [found["name"] for found in _pattern(names).finditer(word) if found["name"]]


def _placeholders(words: list[str], names: list[str], key: str) -> set[str]:
    found = [name for word in words for name in _mentioned(word, names)]
    try:
        return {checks.known(name, names, f"placeholder in {key} of [rig]:") for name in found}
    except InputError as error:
        raise InputError(f"{error}. Double the braces to pass them on as they are") from None


def _commands(given: Any, key: str, folder: Path) -> list[Command]:
    several = isinstance(given, list) and given and isinstance(given[0], list)
    listed = [] if given is None else given if several else [given]
    return [_command(entry, key, folder) for entry in listed]


def _command(given: Any, key: str, folder: Path) -> Command:
    if not (isinstance(given, list) and given and all(isinstance(word, str) for word in given)):
        raise InputError(
            f'{key} in [rig] must be a list of quoted arguments, such as ["python", "rig.py"], '
            f"not {given!r}. No shell is involved"
        )
    program = given[0] if Path(given[0]).name == given[0] else str(folder / given[0])
    if not shutil.which(program):
        hint = "; each argument is an entry of its own" if " " in given[0] else ""
        raise InputError(f"{key} in [rig]: there is no program {program!r} that can be run{hint}")
    return [program, *given[1:]]
