import os
import sys

# Before NumPy loads: the tests run side by side, and threads would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest

from safe_tuner.cli.main import main
from safe_tuner.watch.board import Board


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


@pytest.fixture(autouse=True)
def pictures_only_where_they_are_tested(request, monkeypatch):
    """Each study with a directory would start a process that draws them for TensorBoard."""
    if request.path.name not in ("test_board.py", "test_watch.py", "test_twin_watch.py"):
        monkeypatch.setattr(Board, "_request", lambda *_: None)


@pytest.fixture(autouse=True)
def torch_default_dtype(request):
    """Xopt makes float64 the process's default. Only the tests that run it keep that."""
    torch = sys.modules.get("torch")
    if torch is None or request.path.name in ("test_peers.py", "test_integrations.py"):
        yield
        return
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    yield
    torch.set_default_dtype(before)
