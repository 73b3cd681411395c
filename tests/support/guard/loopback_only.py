"""Refuses every address but loopback, before any packet or name look-up leaves the process."""

import ipaddress
import sys

import uvloop


def check(host):
    host = host.decode() if isinstance(host, bytes) else host
    if host in (None, "", "localhost"):
        return
    try:
        allowed = ipaddress.ip_address(host).is_loopback
    except ValueError:
        allowed = False
    if not allowed:
        raise PermissionError(f"tests may only reach loopback, not {host}")


def _audit(event, args):
    if event in ("socket.getaddrinfo", "socket.gethostbyname"):
        check(args[0])
    elif event in ("socket.connect", "socket.sendto") and isinstance(args[1], tuple):
        check(args[1][0])


def install():
    sys.addaudithook(_audit)
    # uvloop connects in C, where audit hooks do not see it.
    connect, resolve = uvloop.Loop.create_connection, uvloop.Loop.getaddrinfo

    def create_connection(loop, factory, host=None, *args, **kwargs):
        check(host)
        return connect(loop, factory, host, *args, **kwargs)

    def getaddrinfo(loop, host, *args, **kwargs):
        check(host)
        return resolve(loop, host, *args, **kwargs)

    uvloop.Loop.create_connection, uvloop.Loop.getaddrinfo = create_connection, getaddrinfo
