import ast
import re
import tomllib
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Each may import only those before it.
CORE = ["study", "storage", "models", "rules", "safety", "acquisition", "advice"]
TUNER = [*CORE, "tuning"]
SIMULATION = ["rollout", "envs", "controllers", "twins", "logs"]
# The built-in task files, and the two kinds of table that are read beside them.
FROM_EXPERIMENTS = ["tasks", "simulator_tables", "log_metrics"]
WORKBENCH = [*TUNER, *SIMULATION, "watch", "rig", "tasks", "workbench"]
WORKBENCH += ["experiments.log_metrics"]
ALLOWED = {name: TUNER[: index + 1] for index, name in enumerate(TUNER)} | {
    "tuning": [*TUNER, "identification.readout"],
    "watch": [*CORE, "watch"],
    "rollout": ["study", "rollout"],
    "envs": ["study", "envs"],
    "controllers": ["study", "rollout", "controllers"],
    "twins": [*CORE[:4], "rollout", "controllers", "identification", "twins"],
    "identification": ["identification"],
    "logs": ["study", "storage", "logs"],
    "rig": [*TUNER, "logs", "rig"],
    "integrations": [*TUNER, "integrations"],
    "tasks": ["study", "storage", *SIMULATION, "tasks"]
    + [f"experiments.{name}" for name in FROM_EXPERIMENTS],
    "workbench": WORKBENCH,
    "suggestion": [*WORKBENCH, "identification", "suggestion"],
    "page": ["suggestion", "workbench", "storage.text", "page"],
    "experiments": [*TUNER, *SIMULATION, "tasks", "experiments"],
}


def imports(file):
    """The full name of all that it imports from below `safe_tuner`."""
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("safe_tuner."):
            yield from (f"{node.module}.{each.name}" for each in node.names)
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names if each.name.startswith("safe_tuner."))


def test_imports_point_one_way():
    for package, allowed in ALLOWED.items():
        files = [*(ROOT / "safe_tuner" / package).rglob("*.py"), *(ROOT / package).rglob("*.py")]
        assert files
        beginnings = tuple(f"safe_tuner.{name}." for name in allowed)
        for file in files:
            assert [
                name for name in imports(file) if not f"{name}.".startswith(beginnings)
            ] == [], file


def test_the_page_uses_only_the_public_interface():
    names = {name for file in (ROOT / "safe_tuner" / "page").glob("*.py") for name in imports(file)}
    others = [name.rpartition(".") for name in names if not name.startswith("safe_tuner.page.")]
    private = [
        name
        for module, _, name in others
        if name not in getattr(import_module(module), "__all__", ())
    ]
    assert len(others) > 3 and private == ["as_json"]
    source = "".join(f.read_text("utf-8") for f in (ROOT / "safe_tuner" / "page").glob("*.py"))
    assert re.findall(r"(?<!self)\._[a-z]\w*", source) == []


def test_every_package_has_its_place():
    packages = {file.parent.name for file in (ROOT / "safe_tuner").glob("*/__init__.py")}
    assert packages - ALLOWED.keys() == {"cli"}
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    assert [name for name in ALLOWED if f"`{name}`" not in page] == []


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    tops = ("safe_tuner", "envs", "controllers", "experiments")
    folders = [file.parent for top in tops for file in (ROOT / top).rglob("__init__.py")]
    names = (".".join(folder.relative_to(ROOT).parts) for folder in folders)
    assert {n if n.startswith("safe_tuner") else f"safe_tuner.{n}" for n in names} == set(listed)
