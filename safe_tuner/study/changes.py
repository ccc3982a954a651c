"""Changes to a study that is under way. They stay in its record."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from safe_tuner.study.checks import describe
from safe_tuner.study.definition import Definition, with_box_and_limits
from safe_tuner.study.document import Document, differences, to_arguments
from safe_tuner.study.trial import Values

_TABLES = ("parameters", "constraints")


@dataclass(frozen=True)
class Change:
    """It was made when `after` trials had numbers. After a `restart`, those are not trusted.

    Any other change is an amendment: `parameters` and `constraints` hold the new entries as in a
    task file (None drops a limit), `fixed` the gains that are held (None frees one), and `what`
    says all that in words. `starts`, if there are any, replaces them all.
    """

    after: int
    note: str = ""
    restart: bool = False
    starts: list[Values] = field(default_factory=list)
    parameters: Document = field(default_factory=dict)
    constraints: Document = field(default_factory=dict)
    fixed: dict[str, float | None] = field(default_factory=dict)
    what: str = ""

    def __str__(self) -> str:
        origin = f" from {' and '.join(map(describe, self.starts))}" if self.starts else ""
        deed = f"restarted{origin}" if self.restart else f"amended: {self.what}"
        words = f"after trial {self.after} the study was {deed}"
        return f"{words} ({self.note})" if self.note else words


def changed(definition: Definition, changes: Sequence[Change]) -> Definition:
    """The definition as it stands after the changes."""
    declared = definition
    for change in changes:
        definition = replace(definition, starts=change.starts or definition.starts)
        if change.restart:
            continue
        entries = {name: entry for name, entry in change.constraints.items() if entry is not None}
        new = to_arguments({"parameters": change.parameters, "constraints": entries})
        added = dict.fromkeys(entries.keys() - definition.constraints, change.after)
        limits = definition.constraints | definition.margins | new["constraints"]
        limits = {n: limits[n] for n in limits if n in entries or n not in change.constraints}
        # A limit that comes back gets the noise, prior and slope that it was declared with.
        settings = without_settings_of(declared, declared.constraints.keys() - limits.keys())
        settings = with_aims_of(settings, definition, change.constraints)
        fixed = definition.fixed | change.fixed
        definition = replace(
            with_box_and_limits(
                replace(settings, starts=definition.starts),
                definition.parameters | new["parameters"],
                limits,
            ),
            fixed={name: value for name, value in fixed.items() if value is not None},
            amended_after=change.after,
            limited_after=definition.limited_after | added,
        )
    return definition


def without_settings_of(definition: Definition, dropped: Collection[str]) -> Definition:
    """Without the noise, priors and slopes that only the `dropped` limits had any use for."""
    unused = set(dropped) - {definition.objective}
    slopes = {n: bound for n, bound in definition.safety.lipschitz.items() if n not in dropped}
    return replace(
        definition,
        noise={name: sd for name, sd in definition.noise.items() if name not in unused},
        priors={name: prior for name, prior in definition.priors.items() if name not in unused},
        safety=replace(definition.safety, lipschitz=slopes) if dropped else definition.safety,
    )


def with_aims_of(
    definition: Definition, before: Definition, amended: Collection[str]
) -> Definition:
    """A new limit says anew what the user wants of a metric, so it ends the aim."""
    aims = {name: aim for name, aim in before.safety.aims.items() if name not in amended}
    return replace(definition, safety=replace(definition.safety, aims=aims))


def as_first_declared(given: Document, first: Document, changes: Sequence[Change]) -> Document:
    """The declaration, with each entry that a change brought about put back to what it was."""
    given = given | {part: dict(given[part]) for part in _TABLES}
    for change in changes:
        if _same(change.starts, given["start"]):
            given["start"] = first["start"]
        for part in _TABLES:
            for name, entry in getattr(change, part).items():
                if _same(entry, given[part].get(name)):
                    given[part].pop(name, None)
                    given[part] |= {name: first[part][name]} if name in first[part] else {}
    return given


def at_first(definition: Definition, first: Document) -> Definition:
    """With the box, starts and limits as stored. Their order counts, since it steers the search."""
    stored = to_arguments({part: first[part] for part in _TABLES})
    return replace(
        with_box_and_limits(definition, stored["parameters"], stored["constraints"]),
        contexts={name: definition.contexts[name] for name in first["contexts"]},
        starts=first["start"],
    )


def _same(stored: Any, given: Any) -> bool:
    return not differences(stored, given)
