import os

# Before NumPy loads: the tests run side by side, and threads would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest

from safe_tuner.cli.main import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command line in an empty folder, checks its exit status, and gives (out, err)."""
    monkeypatch.chdir(tmp_path)

    def call(*words, status=0):
        result = main([str(word) for word in words])
        captured = capsys.readouterr()
        assert result == status, captured.err
        return captured

    return call
