"""The package works when installed outside the checkout. Each case fills a new environment."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def run(*command, cwd):
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=True)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_clean_install_solves_the_route_and_compiles_once(source, tmp_path):
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    pip, dpsolve = (tmp_path / "env" / "bin" / name for name in ("pip", "dpsolve"))
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(pip, "wheel", "--no-deps", package, cwd=tmp_path)
        (package,) = tmp_path.glob("*.whl")
    run(pip, "install", package, cwd=tmp_path)
    (tmp_path / "r.toml").write_text(run(dpsolve, "new", "route", cwd=tmp_path).stdout)
    first, second = (run(dpsolve, "solve", "r.toml", cwd=tmp_path) for _ in range(2))
    assert "compiling" in first.stderr and second.stderr == ""
    assert "11.072602" in first.stdout and "11.072602" in second.stdout
