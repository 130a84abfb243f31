import json
import os
from dataclasses import dataclass

import pytest

from analysis.workers import collect_rarely

os.environ.setdefault("MPLBACKEND", "agg")
# The test workers already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("LQKD_WORKERS", "1")
collect_rarely()


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def lqkd(capsys, tmp_path, monkeypatch):
    """Run a command line in an empty folder."""
    from analysis.cli import run

    def call(*arguments):
        monkeypatch.chdir(tmp_path)
        status = run([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return call
