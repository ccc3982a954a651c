"""The public interface explains itself, and keeps its older names."""

import inspect
import json
import re
import sqlite3
from contextlib import closing
from dataclasses import replace
from importlib import import_module

import pytest

from safe_tuner import Trial
from safe_tuner.acquisition.pick import Pick
from safe_tuner.storage.study_file import StudyFile
from safe_tuner.study.definition import define
from safe_tuner.study.document import to_document
from safe_tuner.study.trial import Best

PUBLIC = [
    "",
    ".rollout",
    ".controllers",
    ".envs",
    ".acquisition",
    ".twins",
    ".logs",
    ".suggestion",
    ".workbench",
]
NEEDS = {".integrations.gest": "gest_api", ".integrations.optuna": "optuna"}


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("safe_tuner")


def arguments(function):
    names = inspect.signature(function).parameters if is_ours(function) else ()
    return [name for name in names if name not in ("self", "cls")]


def gaps(name, doc, names):
    """What is missing: the docstring, or arguments in its `Args:` section."""
    entries = re.findall(
        r"^    ([\w*, ]+)(?:\(.*\))?:", inspect.cleandoc(doc or "").partition("Args:")[2], re.M
    )
    described = re.findall(r"\w+", " ".join(entries))
    return [f"{name}({each})" for each in names if each not in described] if doc else [name]


def undocumented(name, thing):
    if not inspect.isclass(thing):
        return gaps(name, thing.__doc__, arguments(thing))
    found = gaps(name, thing.__doc__, arguments(thing.__init__))
    members = {m for base in thing.__mro__ if is_ours(base) for m in vars(base) if m[0] != "_"}
    for member in sorted(members):
        value = getattr(thing, member)
        if isinstance(value, property):
            found += gaps(f"{name}.{member}", inspect.getdoc(value), [])
        elif inspect.isroutine(value):
            # An override without a docstring has that of the method which it replaces.
            found += gaps(f"{name}.{member}", inspect.getdoc(value), arguments(value))
    return found


@pytest.mark.parametrize("package", [*PUBLIC, *NEEDS])
def test_every_public_argument_is_documented(package):
    if package in NEEDS:
        pytest.importorskip(NEEDS[package])
    module = import_module(f"safe_tuner{package}")
    assert [
        gap for name in module.__all__ for gap in undocumented(name, getattr(module, name))
    ] == []


def test_a_missing_argument_is_noticed():
    doc = "Uses b.\n\nArgs:\n    a, c: Like b.\n    **more: Others."
    assert gaps("f", doc, ["a", "b", "c", "more"]) == ["f(b)"]
    assert gaps("f", None, []) == ["f"]


@pytest.mark.parametrize("kind", [Trial, Best])
def test_information_is_also_called_gains(kind):
    nats = {"ise": 0.3}
    trial = kind(1, {"kp": 2.0}, {}, "added", "", "open", {}, {}, "", {}, nats)
    assert trial == kind(1, {"kp": 2.0}, gains=nats) == kind(1, {"kp": 2.0}, information=nats)
    assert trial.information == trial.gains == trial.copy().gains == nats
    assert replace(trial, gains={}).information == replace(trial, information={}).gains == {}
    assert Pick(None, "expand", gains=nats).information == Pick(None, "expand", nats).gains == nats


def test_information_is_stored_as_gains(tmp_path):
    study = StudyFile(tmp_path, to_document(define({"kp": (1, 3)}, {"kp": 2}, minimize="cost")))
    study.write([Trial(1, {"kp": 2.0}, information={"ise": 0.3})])
    with closing(sqlite3.connect(study.path)) as connection:
        entry = json.loads(connection.execute("SELECT body FROM events").fetchone()[0])
    assert entry["gains"] == {"ise": 0.3} and "information" not in entry
    assert StudyFile(tmp_path).pending.information == {"ise": 0.3}
