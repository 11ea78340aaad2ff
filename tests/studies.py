"""A small study, and the command line run in this process."""

from pathlib import Path

from typer.testing import CliRunner

from nmefld_xr.cli import app

STUDY = """\
[model]
kind = "donor-acceptor"
delta = 0.1
phi = [0.0, 0.4]

[dynamics]
methods = ["markovian"]
trajectories = 32
duration = 2e4
seed = 1
chunks = {trajectory = 16, t = 64}
"""


def nmefld(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def run(text, out, *options, status=0):
    Path("study.toml").write_text(text)
    return nmefld("run", "study.toml", "--out", out, "--no-figures", *options, status=status)
