"""Runs a command under a unit's limits on system calls, address families and executable memory.

Usage: confined.py UNIT COMMAND... It does with libseccomp what systemd would, which tests cannot start.
"""

import ctypes
import errno
import mmap
import os
import socket
import subprocess
import sys
from pathlib import Path

ALLOW, FAIL = 0x7FFF0000, 0x00050000
EQUAL, MASKED_EQUAL = 4, 7


class Condition(ctypes.Structure):
    _fields_ = (
        ("argument", ctypes.c_uint),
        ("operator", ctypes.c_int),
        ("first", ctypes.c_uint64),
        ("second", ctypes.c_uint64),
    )


def setting(unit, key):
    lines = unit.read_text().replace("\\\n", " ").splitlines()
    return [line.partition("=")[2] for line in lines if line.startswith(f"{key}=")]


def allowed_calls(unit):
    listing = subprocess.run(["systemd-analyze", "syscall-filter"], capture_output=True, text=True).stdout
    groups = {}
    for paragraph in listing.split("\n\n"):
        if names := [line.strip() for line in paragraph.splitlines() if "#" not in line]:
            groups[names[0]] = names[1:]

    def expand(names):
        return {call for name in names for call in (expand(groups[name]) if name[0] == "@" else [name])}

    allowed = set()
    for value in setting(unit, "SystemCallFilter"):
        calls = expand(value.lstrip("~").split())
        allowed = allowed - calls if value.startswith("~") else allowed | calls
    return allowed


def load_filter(default, rules):
    seccomp = ctypes.CDLL("libseccomp.so.2")
    seccomp.seccomp_init.restype = ctypes.c_void_p
    context = ctypes.c_void_p(seccomp.seccomp_init(ctypes.c_uint32(default)))
    for action, call, *conditions in rules:
        if (number := seccomp.seccomp_syscall_resolve_name(call.encode())) >= 0:
            array = (Condition * len(conditions))(*conditions)
            seccomp.seccomp_rule_add_array(context, ctypes.c_uint32(action), number, len(array), array)
    assert seccomp.seccomp_load(context) == 0


def confine(unit):
    (families,) = setting(unit, "RestrictAddressFamilies")
    refused = set(range(1, 64)) - {getattr(socket, name) for name in families.split()}
    rules = [(FAIL | errno.EAFNOSUPPORT, "socket", (0, EQUAL, family, 0)) for family in refused]
    if setting(unit, "MemoryDenyWriteExecute") == ["yes"]:
        for call, bits in (("mmap", mmap.PROT_EXEC | mmap.PROT_WRITE), ("mprotect", mmap.PROT_EXEC)):
            rules.append((FAIL | errno.EPERM, call, (2, MASKED_EQUAL, bits, bits)))
    calls = allowed_calls(unit)
    load_filter(ALLOW, rules)
    load_filter(FAIL | errno.EPERM, [(ALLOW, call) for call in calls])


def confined(unit):
    """What to put before a command."""
    return [sys.executable, "-I", "-S", __file__, str(unit)]


if __name__ == "__main__":
    confine(Path(sys.argv[1]))
    os.execvp(sys.argv[2], sys.argv[2:])
