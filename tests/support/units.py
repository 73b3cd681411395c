"""The command lines of the shipped systemd units."""

import shlex
import subprocess
from string import Template

from support.confined import setting


def arguments_of(unit, folder, **variables):
    """What the unit's command passes to booktape, for the instance "main". `folder` leads the PATH."""
    (folder / "booktape").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (folder / "booktape").chmod(0o755)
    environment = dict(value.split("=", 1) for value in setting(unit, "Environment")) | variables
    environment["PATH"] = f"{folder}:{environment['PATH']}"
    (line,) = setting(unit, "ExecStart")
    words = shlex.split(Template(line.replace("%i", "main")).substitute(environment))
    return subprocess.check_output(words, env=environment, text=True, timeout=150).splitlines()
