"""booktape installs and runs with a C compiler and without, and never runs stale compiled code."""

import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import zipfile

import pytest

from booktape_book import kernel
from support import naive
from support.commands import PROJECT

PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir", "--no-compile"]
FOLDERS = ["book", "storage", "recorder"]
MODULES = {
    str(source.relative_to(PROJECT / folder).with_suffix(".abi3.so"))
    for folder in FOLDERS
    for source in (PROJECT / folder).rglob("*.pyx")
}

needs_compiled = pytest.mark.skipif(
    not kernel.IS_BUILT, reason="needs a C compiler when booktape is installed"
)


@pytest.fixture(autouse=True)
def default_kernel(monkeypatch):
    monkeypatch.delenv("BOOKTAPE_KERNEL", raising=False)


def build(target, project, out):
    command = [sys.executable, "-m", "hatchling", "build", "-t", target, "-d", out / target]
    subprocess.run(command, check=True, cwd=project)
    (built,) = (out / target).iterdir()
    return built


def compiled_in(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return {name for name in archive.namelist() if name.endswith(".so")}


def run_booktape(paths, *arguments):
    # With -S, the libraries are found but the .pth file that points to the checkout is not read.
    path = os.pathsep.join([*map(str, paths), os.environ["PYTHONPATH"], sysconfig.get_path("purelib")])
    command = [
        sys.executable,
        "-S",
        "-c",
        "import sitecustomize, booktape.cli; booktape.cli.main()",
        *arguments,
    ]
    done = subprocess.run(
        command, capture_output=True, text=True, cwd=paths[0].parent, env=os.environ | {"PYTHONPATH": path}
    )
    assert done.returncode == 0, done.stderr
    return done


def install_and_run_the_demo(source, folder):
    """Returns what `--version` says."""
    site = folder / "site"
    subprocess.run([*PIP, "install", *OFFLINE, "--target", site, source], check=True)
    run_booktape([site], "demo", "--duration", "2")

    assert naive.rows(folder / "demo-data", "book")
    assert (site / "bin" / "booktape").exists()
    assert len(list(site.glob("*/py.typed"))) == 3
    static = "booktape/web/explorer/static"
    assert {file.name for file in (site / static).iterdir()} == {
        file.name for file in (PROJECT / "recorder" / static).iterdir()
    }
    return run_booktape([site], "--version").stdout


@needs_compiled
def test_a_wheel_from_the_sdist_has_every_compiled_module(tmp_path, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O0")  # It takes a third of the time.
    with tarfile.open(build("sdist", PROJECT, tmp_path)) as sdist:
        assert not any(name.endswith(".so") for name in sdist.getnames())
        subprocess.run(["tar", "-xf", sdist.name], check=True, cwd=tmp_path)
    wheel = build("wheel", next(tmp_path.glob("booktape-*")), tmp_path)

    assert "-cp311-abi3-" in wheel.name and compiled_in(wheel) == MODULES
    assert "with the compiled book" in install_and_run_the_demo(wheel, tmp_path)


def test_a_wheel_built_without_a_compiler_takes_nothing_compiled_from_the_checkout(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")

    wheel = build("wheel", PROJECT, tmp_path)

    assert wheel.name.endswith("-py3-none-any.whl") and not compiled_in(wheel)


def test_a_git_url_installs_without_a_compiler(tmp_path, monkeypatch):
    if not (shutil.which("git") and (PROJECT / ".git").exists()):
        pytest.skip("this is not a git checkout")
    monkeypatch.setenv("CC", "false")

    version = install_and_run_the_demo(f"git+{PROJECT.as_uri()}", tmp_path)

    assert (
        "with the Python book" in version
        and "install a C compiler" in version
        and "--no-cache-dir" in version
    )


@pytest.fixture
def checkout(tmp_path):
    """A copy of this one, as an editable install sees it."""
    for folder in FOLDERS:
        shutil.copytree(PROJECT / folder, tmp_path / folder)
    shutil.copy(PROJECT / "hatch_build.py", tmp_path)
    return tmp_path


def version_of(checkout):
    return run_booktape([checkout / folder for folder in FOLDERS], "--version")


@needs_compiled
def test_a_checkout_that_is_only_copied_keeps_its_compiled_book(checkout):
    said = version_of(checkout)

    assert "with the compiled book" in said.stdout and not said.stderr


@needs_compiled
@pytest.mark.parametrize(
    "changed",
    [
        "book/booktape_book/kernel/compiled.pyx",
        "book/booktape_book/kernel/decimals.pxd",
        "storage/booktape_storage/new.pyx",
    ],
)
def test_a_checkout_whose_sources_have_changed_warns_and_uses_the_python_book(checkout, changed):
    with (checkout / changed).open("a") as source:
        source.write("# Changed.\n")

    said = version_of(checkout)

    assert "with the Python book" in said.stdout and "out of date" in said.stderr


@needs_compiled
def test_a_fault_in_a_source_fails_the_build_and_leaves_no_old_module(checkout):
    for source in checkout.rglob("*.pyx"):
        source.write_text("this is not Cython")

    with pytest.raises(subprocess.CalledProcessError):
        runpy.run_path(str(checkout / "hatch_build.py"))["compile_in_place"]()

    assert not list(checkout.rglob("*.so"))
