"""A definition as plain tables: the form that task files and stored studies share."""

import hashlib
from collections.abc import Callable
from dataclasses import MISSING, asdict, fields
from textwrap import shorten
from typing import Any

from safe_tuner.study import checks
from safe_tuner.study.definition import Definition
from safe_tuner.study.errors import InputError
from safe_tuner.study.settings import BetaSchedule, Lipschitz, Method, Prior, Safety
from safe_tuner.study.twin import AbsentTwin
from safe_tuner.study.variables import Always, AtLeast, AtMost, Between, Limit, Never, OneOf, Range

Document = dict[str, Any]

# Code is never stored. A table with this key stands where a function or a kernel object was.
_CODE = "code"

# Keys of "safety" that are left out unless set, so that an older study stays the same.
SINCE_FORMAT_3 = ("first_step", "aims")

_LIMITS: dict[str, type[Limit]] = {"at_most": AtMost, "at_least": AtLeast}


def to_document(definition: Definition) -> Document:
    document = {
        "parameters": {name: asdict(domain) for name, domain in definition.parameters.items()},
        "contexts": {name: asdict(domain) for name, domain in definition.contexts.items()},
        "start": definition.starts,
        "constraints": {
            name: limit.entry()
            for name, limit in (definition.constraints | definition.margins).items()
        },
        "noise": {
            name: {_CODE: "a function"} if callable(sd) else sd
            for name, sd in definition.noise.items()
        },
        "priors": {
            name: vars(prior) | {"kernel": _kernel_entry(prior.kernel)}
            for name, prior in definition.priors.items()
        },
        "safety": {
            k: v for k, v in asdict(definition.safety).items() if v or k not in SINCE_FORMAT_3
        },
        "method": asdict(definition.method),
        "seed": definition.seed,
    }
    if definition.twins:
        document["twin"] = [twin.describe() for twin in definition.twins.values()]
    if definition.objective:
        document["maximize" if definition.direction > 0 else "minimize"] = definition.objective
    if definition.safety.probability is None:
        beta = definition.beta
        document["beta"] = asdict(beta) if isinstance(beta, BetaSchedule) else beta
    return document


def to_arguments(document: Document) -> dict[str, Any]:
    """The keyword arguments of `Tuner` that a document stands for."""
    for key in document:
        checks.known(key, _READERS, "setting")
    return {key: _READERS[key](value, key) for key, value in document.items()}


def stored_arguments(stored: Document, noise: Any, priors: Any) -> dict[str, Any]:
    """`to_arguments` for a stored study, with the code that it could not store put back."""
    given = {"noise": checks.named(noise, "noise"), "priors": checks.named(priors, "priors")}
    for part, name in _entries_with_code(stored):
        if name not in given[part]:
            raise InputError(
                f"this study's {part} for {name!r} is Python code, which is never stored. "
                f"Open it with Tuner.load(directory, {part}={{{name!r}: ...}})"
            )
    return _without_twins(stored | {part: stored[part] | given[part] for part in given})


def arguments_without_code(stored: Document) -> dict[str, Any]:
    """Enough of a stored study to read and write its record, but not to model it."""
    left_out = _entries_with_code(stored)
    plain = {
        part: {name: entry for name, entry in stored[part].items() if (part, name) not in left_out}
        for part in ("noise", "priors")
    }
    return _without_twins(stored | plain | {"safety": stored["safety"] | {"never_shrink": False}})


def _without_twins(stored: Document) -> dict[str, Any]:
    settings = {key: value for key, value in stored.items() if key != "twin"}
    return to_arguments(settings) | {"twin": list(map(AbsentTwin, stored.get("twin", [])))}


def _entries_with_code(stored: Document) -> list[tuple[str, str]]:
    kernels = {name: prior["kernel"] for name, prior in stored["priors"].items()}
    return [
        (part, name)
        for part, entries in (("noise", stored["noise"]), ("priors", kernels))
        for name, entry in entries.items()
        if isinstance(entry, dict)
    ]


def differences(stored: Any, given: Any, path: str = "") -> list[str]:
    """Where two documents differ, in words."""
    if isinstance(stored, dict) and isinstance(given, dict):
        return [
            line
            for key in stored | given
            for line in differences(stored.get(key), given.get(key), f"{path}.{key}".lstrip("."))
        ]
    if isinstance(stored, list) and isinstance(given, list | tuple) and len(stored) == len(given):
        return [
            line for pair in zip(stored, given, strict=True) for line in differences(*pair, path)
        ]
    was, now = (
        "not set" if value is None else shorten(repr(value), 120) for value in (stored, given)
    )
    return [] if stored == given else [f"{path} was {was} and is now {now}"]


def _kernel_entry(kernel: Any) -> Any:
    if isinstance(kernel, str):
        return kernel
    parts = [(type(part).__name__, getattr(part, "nu", None)) for part in kernel.modules()]
    state = {name: tensor.tolist() for name, tensor in kernel.state_dict().items()}
    digest = hashlib.sha256(repr((parts, state)).encode()).hexdigest()[:12]
    return {_CODE: f"{type(kernel).__name__} {digest}"}


def _build(kind: Any, table: Any, what: str) -> Any:
    """The dataclass for a table. Anything else is left for `define` to judge."""
    if not isinstance(table, dict):
        return table
    for key in table:
        checks.known(key, [entry.name for entry in fields(kind)], f"key in {what}:")
    for entry in fields(kind):
        if entry.default is entry.default_factory is MISSING and entry.name not in table:
            raise InputError(f"{what} needs {entry.name!r}")
    return kind(**table)


def _domain(table: Any, what: str) -> Any:
    return _build(OneOf if isinstance(table, dict) and "values" in table else Range, table, what)


def _limit(table: Any, what: str) -> Limit:
    if table in ("never", "always"):
        return Never() if table == "never" else Always()
    if not isinstance(table, dict) or not table:
        raise InputError(
            f"{what} must be {{ at_most = .. }} or {{ at_least = .. }}, both, "
            f'"never" or "always", not {table!r}'
        )
    keys = [checks.known(key, _LIMITS, f"key in {what}:") for key in table]
    if len(keys) == 2:
        return Between(table["at_least"], table["at_most"])
    return _LIMITS[keys[0]](table[keys[0]])


def _safety(table: Any, what: str) -> Safety:
    table = checks.named(table, what)
    bounds = _each(lambda *a: _build(Lipschitz, *a))(table.get("lipschitz"), f"{what}.lipschitz")
    return _build(Safety, table | {"lipschitz": bounds}, what)


def _each(read: Callable[[Any, str], Any]) -> Callable[[Any, str], dict[str, Any]]:
    return lambda tables, what: {
        name: read(table, f"{what}.{name}") for name, table in checks.named(tables, what).items()
    }


_READERS: dict[str, Callable[[Any, str], Any]] = {
    "parameters": _each(_domain),
    "contexts": _each(_domain),
    "constraints": _each(_limit),
    "priors": _each(lambda *a: _build(Prior, *a)),
    "beta": lambda *a: _build(BetaSchedule, *a),
    "method": lambda *a: _build(Method, *a),
    "safety": _safety,
} | dict.fromkeys(("start", "minimize", "maximize", "noise", "seed"), lambda value, _: value)
SETTINGS = tuple(_READERS)
