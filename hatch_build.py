"""Compiles the kernel for the wheel, or in place for an editable install. Without a compiler it is left out.

`python hatch_build.py [FLAG...]` compiles it in place, with further flags for the C compiler.
CC names the compiler, and CFLAGS adds flags to any build.
"""

import os
import runpy
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# By its path, because importing it would need booktape's dependencies.
checkout = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parent / "book/booktape_book/kernel/checkout.py"))
)

# Python's stable ABI, so that one binary serves 3.11 and all later versions.
FLAGS = ["-shared", "-fPIC", "-O2", "-fwrapv", "-DNDEBUG", "-DPy_LIMITED_API=0x030B0000"]
# Without what Cython would add by itself, a module has just the names in its stub.
CYTHON = [sys.executable, "-m", "cython", "--directive", "auto_pickle=False,autotestdict=False"]
NO_COMPILER = (
    "There is no C compiler, or Python's headers are missing (on Debian: apt install gcc python3-dev)."
)


def sources() -> dict[Path, Path]:
    """Each Cython module's source, and where the module goes in a wheel."""
    return {
        source: source.relative_to(folder).with_suffix(checkout.SUFFIX)
        for folder in checkout.FOLDERS
        for source in sorted(folder.rglob("*.pyx"))
    }


def run_compiler(arguments: Sequence[object]) -> None:
    compiler, extra = shlex.split(os.environ.get("CC") or "cc"), shlex.split(os.environ.get("CFLAGS", ""))
    linking = ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
    command = [*compiler, *FLAGS, *extra, *linking, f"-I{sysconfig.get_path('include')}", *arguments]
    subprocess.run(list(map(str, command)), check=True)


def can_compile() -> bool:
    """Tried on a trivial file, so that a fault in the kernel itself fails the build."""
    with tempfile.TemporaryDirectory() as scratch:
        (source := Path(scratch, "trial.c")).write_text("#include <Python.h>\n__int128 number;\n")
        try:
            run_compiler([source, "-o", source.with_suffix(".so")])
        except (OSError, subprocess.CalledProcessError):
            return False
    return True


def compile_module(source: Path, module: Path, flags: Sequence[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        generated = Path(scratch, f"{source.stem}.c")
        includes = [f"-I{folder}" for folder in checkout.FOLDERS]
        subprocess.run([*CYTHON, *includes, source, "-o", generated], check=True)
        module.parent.mkdir(parents=True, exist_ok=True)
        run_compiler([*flags, generated, "-o", module])


def compile_modules(modules: dict[Path, Path], flags: Sequence[str] = ()) -> None:
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        list(threads.map(partial(compile_module, flags=flags), modules, modules.values()))


def remove_in_place() -> None:
    """Removed and not overwritten, because a running recorder may have a module mapped."""
    checkout.RECORD.unlink(missing_ok=True)
    for folder in checkout.FOLDERS:
        for module in folder.rglob(f"*{checkout.SUFFIX}"):
            module.unlink()


def compile_in_place(flags: Sequence[str] = ()) -> None:
    remove_in_place()
    fingerprint = checkout.fingerprint(checkout.cython_files())
    compile_modules({source: source.with_suffix(checkout.SUFFIX) for source in sources()}, flags)
    checkout.RECORD.write_text(fingerprint)


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        if not can_compile():
            self.app.display_warning(f"{NO_COMPILER} booktape will use its slower Python book.")
            if version == "editable":
                remove_in_place()
        elif version == "editable":
            compile_in_place()
        else:
            scratch, modules = Path(self._scratch.name), sources()
            compile_modules({source: scratch / module for source, module in modules.items()})
            build_data["force_include"] |= {str(scratch / module): str(module) for module in modules.values()}
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"cp311-abi3-{platform}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()


if __name__ == "__main__":
    if not can_compile():
        sys.exit(NO_COMPILER)
    compile_in_place(sys.argv[1:])
