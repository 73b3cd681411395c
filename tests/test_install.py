"""booktape works away from its checkout, installed from a wheel or from a git URL."""

import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

from support import naive
from support.commands import PROJECT

PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def from_a_wheel(folder):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], check=True, cwd=PROJECT
    )
    (wheel,) = folder.glob("booktape-*.whl")
    return wheel


def from_git(folder):
    if not (shutil.which("git") and (PROJECT / ".git").exists()):
        pytest.skip("this is not a git checkout")
    return f"git+{PROJECT.as_uri()}"


@pytest.mark.parametrize("source", [from_a_wheel, from_git])
def test_the_demo_runs(source, tmp_path):
    site = tmp_path / "site"
    subprocess.run([*PIP, "install", *OFFLINE, "--target", site, source(tmp_path)], check=True)
    # With -S, the libraries are found but the .pth file that points to the checkout is not read.
    path = os.pathsep.join([str(site), os.environ["PYTHONPATH"], sysconfig.get_path("purelib")])
    program = "import sitecustomize, booktape.cli; booktape.cli.main(['demo', '--duration', '2'])"

    subprocess.run(
        [sys.executable, "-S", "-c", program],
        check=True,
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": path},
    )

    assert naive.rows(tmp_path / "demo-data", "book")
    assert (site / "bin" / "booktape").exists()
    assert len(list(site.glob("*/py.typed"))) == 3
