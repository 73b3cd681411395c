"""The suite refuses every address but loopback. No test here opens a socket."""

import subprocess
import sys

import pytest

ELSEWHERE = "import sys; sys.audit('socket.connect', None, ('192.0.2.1', 443))"


def test_this_process_is_guarded():
    sys.audit("socket.connect", None, ("127.0.0.1", 443))
    with pytest.raises(PermissionError, match="only reach loopback"):
        sys.audit("socket.connect", None, ("192.0.2.1", 443))
    with pytest.raises(PermissionError, match="only reach loopback"):
        sys.audit("socket.getaddrinfo", "venue.invalid", 443, 0, 0, 0)


def test_the_processes_that_tests_start_are_guarded():
    assert (
        "only reach loopback"
        in subprocess.run([sys.executable, "-c", ELSEWHERE], capture_output=True, text=True).stderr
    )
