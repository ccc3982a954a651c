"""The built-in tasks: one task file each, in this folder."""

from pathlib import Path

FOLDER = Path(__file__).parent


def built_in() -> dict[str, str]:
    """Each task's name, with the first line of its file."""
    paths = sorted(FOLDER.glob("*.toml"), key=lambda path: path.stem)
    return {path.stem: path.read_text("utf-8").splitlines()[0].lstrip("# ") for path in paths}
