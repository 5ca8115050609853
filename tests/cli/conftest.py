import shlex
import sys
from typing import NamedTuple

import pytest

from osumcs_jax import cli


class Run(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs an `osumcs` command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["osumcs", *shlex.split(line)])
        with pytest.raises(SystemExit) as ending:
            cli.main()
        return Run(ending.value.code, *capsys.readouterr())

    return run
