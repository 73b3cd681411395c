"""Compiles the kernel for the wheel, or in place for an editable install. Without a compiler it is left out.

`python hatch_build.py [FLAG...]` compiles it in place, with further flags for the C compiler.
"""

import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PROJECT = Path(__file__).parent
FOLDERS = [PROJECT / name for name in ("book", "storage", "recorder")]
# Python's stable ABI, so that one binary serves 3.11 and all later versions.
FLAGS = ["-shared", "-fPIC", "-O2", "-fwrapv", "-DNDEBUG", "-DPy_LIMITED_API=0x030B0000"]


def sources() -> dict[Path, Path]:
    """Each Cython file, and where its module goes in a wheel."""
    return {
        source: source.relative_to(folder).with_suffix(".abi3.so")
        for folder in FOLDERS
        for source in sorted(folder.rglob("*.pyx"))
    }


def run_compiler(arguments: Sequence[object]) -> None:
    linking = ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
    headers = f"-I{sysconfig.get_path('include')}"
    command = [*shlex.split(os.environ.get("CC", "cc")), *FLAGS, *linking, headers, *arguments]
    subprocess.run(list(map(str, command)), check=True)


def can_compile(scratch: Path) -> bool:
    """Tried on a trivial file, so that a fault in the kernel itself fails the build."""
    (source := scratch / "trial.c").write_text("#include <Python.h>\n__int128 number;\n")
    try:
        run_compiler([source, "-o", scratch / "trial.so"])
    except (OSError, subprocess.CalledProcessError):
        return False
    return True


def compile_module(source: Path, module: Path, flags: Sequence[str] = ()) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        generated = Path(scratch, f"{source.stem}.c")
        includes = [f"-I{folder}" for folder in FOLDERS]
        subprocess.run([sys.executable, "-m", "cython", *includes, source, "-o", generated], check=True)
        module.parent.mkdir(parents=True, exist_ok=True)
        module.unlink(missing_ok=True)  # A running recorder may have the old one mapped.
        run_compiler([*flags, generated, "-o", module])


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        scratch = Path(self._scratch.name)
        if not (compiles := can_compile(scratch)):
            self.app.display_warning("No C compiler or no Python headers: booktape will use its Python book.")
        for source, module in sources().items():
            if version == "editable":
                source.with_name(module.name).unlink(missing_ok=True)
                if compiles:
                    compile_module(source, source.with_name(module.name))
            elif compiles:
                compile_module(source, scratch / module)
                build_data["force_include"][str(scratch / module)] = str(module)
                platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
                build_data.update(pure_python=False, tag=f"cp311-abi3-{platform}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()


if __name__ == "__main__":
    for source, module in sources().items():
        compile_module(source, source.with_name(module.name), sys.argv[1:])
