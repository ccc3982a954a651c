import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Each may import only those before it.
TUNER = ["study", "storage", "models", "safety", "acquisition", "advice", "watch", "tuning"]
ALLOWED = {name: TUNER[: index + 1] for index, name in enumerate(TUNER)} | {
    "rollout": ["study", "rollout"],
    "envs": ["study", "envs"],
    "controllers": ["study", "rollout", "controllers"],
    "experiments": [*TUNER, "rollout", "envs", "controllers", "experiments"],
}


def test_imports_point_one_way():
    for package, allowed in ALLOWED.items():
        files = [*(ROOT / "safe_tuner" / package).rglob("*.py"), *(ROOT / package).rglob("*.py")]
        assert files
        for file in files:
            nodes = ast.walk(ast.parse(file.read_text("utf-8")))
            modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
            used = {name.split(".")[1] for name in modules if name.startswith("safe_tuner.")}
            assert used <= set(allowed), file
