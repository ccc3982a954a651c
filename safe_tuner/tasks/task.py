"""Task files: a study's definition in TOML, and optionally the simulation that measures it."""

import json
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from safe_tuner.experiments import tasks
from safe_tuner.storage.text import parse_toml, read_text
from safe_tuner.study import checks
from safe_tuner.study.definition import Definition, define
from safe_tuner.study.document import SETTINGS, Document, to_arguments
from safe_tuner.study.errors import InputError
from safe_tuner.study.twin import AbsentTwin
from safe_tuner.study.variables import checked_domain, in_steps

STABILITY_METRIC = "stability_margin"
_SIMULATION = (
    "environment",
    "signals",
    "controller",
    "metrics",
    "rollout",
    "stability",
    "watchdog",
)
_OTHER_KEYS = (
    "measure",
    "trials",
    "trials_with_twin",
    "check_episodes",
    "explore",
    "units",
    "rig",
    "twin",
    "log",
)
_TWINS = ("learned", "simulator", "study")
_MOST_BYTES = 2**20


@dataclass(frozen=True)
class Task:
    path: Path
    document: Document

    @classmethod
    def load(cls, name_or_path: str | Path) -> Self:
        """A built-in task by its name, or a TOML file."""
        path = Path(name_or_path)
        if str(name_or_path) in tasks.built_in() or not (path.suffix or path.is_file()):
            path = (
                tasks.FOLDER / f"{checks.known(str(name_or_path), tasks.built_in(), 'task')}.toml"
            )
        try:
            text, is_unicode = read_text(path, _MOST_BYTES, "utf-8"), True
        except InputError:  # A code page does no harm as long as it stays in the comments.
            text, is_unicode = read_text(path, _MOST_BYTES, "latin-1"), False
        try:
            task = cls(path.absolute(), parse_toml(text))
            if not (
                is_unicode or json.dumps(task.document, ensure_ascii=False, default=str).isascii()
            ):
                raise InputError(
                    "its names or values are in an unknown code page; save it as UTF-8"
                )
            for key in task.document:
                checks.known(key, [*SETTINGS, *_SIMULATION, *_OTHER_KEYS], "key")
            for key in ("trials", "trials_with_twin"):
                checks.whole(task.document.get(key, 1), key, least=1)
            checks.whole(task.document.get("check_episodes", 0), "check_episodes")
            task.definition()
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path} is not valid TOML: {error}{_hint(text)}") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return task

    @property
    def name(self) -> str:
        return self.path.stem

    @property
    def is_built_in(self) -> bool:
        return self.path.parent == tasks.FOLDER.absolute()

    @property
    def asks_for_trials(self) -> bool:
        """Whether `trials` is the user's own number, and not just the most that a run may take."""
        return not self.is_built_in and self._trials_key in self.document

    @property
    def trials(self) -> int:
        return self.document.get(self._trials_key, 40)

    @property
    def _trials_key(self) -> str:
        with_twin = self.twin_tables and "trials_with_twin" in self.document
        return "trials_with_twin" if with_twin else "trials"

    @property
    def twin_tables(self) -> list[Document]:
        """[twin], or each [[twin]]."""
        given = self.document.get("twin", [])
        listed = given if isinstance(given, list) else [given]
        tables = [checks.named(table, "[twin]") for table in listed]
        for table in tables:
            if "use" not in table:
                raise InputError('[twin] needs use = "learned", "simulator" or "study"')
            checks.known(table["use"], _TWINS, "twin")
        return tables

    @property
    def simulation(self) -> Document:
        """All that decides what a trial measures."""
        return {
            key: self.document[key] for key in (*_SIMULATION, "measure") if key in self.document
        }

    def table(self, key: str) -> Document:
        return checks.named(self.document.get(key), f"[{key}]")

    def changed(self, **entries: Any) -> Self:
        """With top-level entries replaced. None removes one."""
        merged = self.document | entries
        return replace(self, document={k: v for k, v in merged.items() if v is not None})

    def with_watchdog(self, enabled: bool) -> Self:
        if "watchdog" not in self.document:
            if enabled:
                raise InputError(f"{self.name} has no [watchdog] table with trip levels")
            return self
        return self.changed(watchdog=self.table("watchdog") | {"enabled": enabled})

    def without_twins(self) -> Self:
        return self._with_twins([], "the study has none")

    def for_a_machine(self) -> Self:
        """Where results are told, a twin that would learn from the [environment] has no logs."""
        if "environment" not in self.document or "log" in self.document:
            return self
        others = [table for table in self.twin_tables if table["use"] != "learned"]
        return self._with_twins(others, "without a [log] table it has nothing to learn from")

    def _with_twins(self, tables: list[Document], why: str) -> Self:
        if margins := self.definition().margins:
            raise InputError(f"the limit on {', '.join(margins)} needs a learned twin, and {why}")
        return self.changed(twin=tables or None)

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of `Tuner`, but for the twins, which `twin_tables` builds."""
        study = {key: value for key, value in self.document.items() if key in SETTINGS}
        if "stability" in self.document:
            margin = {"at_least": self.table("stability").get("at_least", 0.0)}
            study["constraints"] = self.table("constraints") | {STABILITY_METRIC: margin}
        arguments = to_arguments(study)
        if "explore" in self.document:
            arguments["explore"] = self.document["explore"]
        for name, step in self._steps().items():
            if name in (ranges := arguments.get("parameters", {})):
                what = f"parameter {name!r}"
                ranges[name] = in_steps(checked_domain(ranges[name], what), step, what)
        return arguments

    def _steps(self) -> dict[str, float]:
        """Those of a built-in controller. Building it runs none of the user's code."""
        table = self.table("controller")
        loops = table.get("loops")
        tables = [t for t in (loops if isinstance(loops, list) else [table]) if isinstance(t, dict)]
        pids = [t for t in tables if t.get("use", "pid") == "pid" and {"preset", "steps"} & set(t)]
        if not pids:
            return {}
        from safe_tuner.controllers.composition import steps_of  # Late: it brings NumPy.
        from safe_tuner.tasks.pid_table import pid_of

        return {name: step for each in pids for name, step in steps_of(pid_of(each)).items()}

    def definition(self) -> Definition:
        """Its twins are only named, since building them runs code."""
        twins = [AbsentTwin({"use": table["use"]}) for table in self.twin_tables]
        return define(**self.arguments(), twin=twins)

    def units(self) -> dict[str, str]:
        return {name: str(unit) for name, unit in self.table("units").items()}

    def truth(self) -> Document | None:
        """A built-in task's true margins on a grid. For pictures and scores only."""
        path = self.path.with_suffix(".json")
        if not (self.is_built_in and path.is_file()):
            return None
        return json.loads(path.read_text("utf-8"))


def _hint(text: str) -> str:
    odd = {"\u201c": "curly quotes", "\u2212": "a typographic minus", "\xa0": "a no-break space"}
    found = [words for character, words in odd.items() if character in text]
    return f"; the file has {' and '.join(found)}" if found else ""
