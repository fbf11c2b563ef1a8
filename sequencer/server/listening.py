"""Opens the socket that `--listen` names."""

import os
import socket
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ipaddress import ip_address
from typing import NamedTuple

from sequencer.errors import InvalidInput

_UNIX = "unix:"


class Listener(NamedTuple):
    socket: socket.socket
    host: str
    #: The URL that a client gives to `connect`.
    url: str


@contextmanager
def listen(address: str, *, has_token: bool, tls: bool) -> Iterator[Listener]:
    """Clients can connect at once, and wait for the server to start. Raises `InvalidInput`."""
    path = address.removeprefix(_UNIX) if address.startswith(_UNIX) else None
    if path is not None and tls:
        raise InvalidInput("a Unix socket takes no TLS: unset `tls_cert_file`")
    try:
        listener = _on_port(address, has_token, tls) if path is None else _on_file(path)
    except InvalidInput:
        raise
    except (OSError, ValueError) as error:
        raise InvalidInput(f"cannot listen on {address!r} ({error}); change --listen") from None
    with listener.socket:
        yield listener


def _on_port(address: str, has_token: bool, tls: bool) -> Listener:
    shown, _, port = address.rpartition(":")
    host = shown.strip("[]")
    if not (host and port.isascii() and port.isdigit() and int(port) < 65536):
        raise ValueError("write HOST:PORT, such as 127.0.0.1:7400, or unix:PATH")
    found = socket.getaddrinfo(host, int(port), type=socket.SOCK_STREAM)
    family, kind, protocol, _, place = min(found, key=lambda each: each[0] != socket.AF_INET)
    if not has_token and not ip_address(place[0]).is_loopback:
        raise InvalidInput(
            f"other machines could reach {address}, and take numbers: set SEQUENCER_TOKEN, or "
            "listen on 127.0.0.1"
        )
    with _closed_on_error(socket.socket(family, kind, protocol)) as opened:
        if sys.platform != "win32":  # There, this option lets a second server take the same port.
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        opened.bind(place)
        opened.listen()
    return Listener(opened, host, f"http{'s' * tls}://{shown}:{opened.getsockname()[1]}")


def _on_file(path: str) -> Listener:
    if not path:
        raise ValueError("write unix:PATH")
    if sys.platform == "win32":
        raise ValueError("Python has no Unix sockets on Windows")
    # Remove the socket file of a server that has ended. If a server still listens, `bind` fails.
    with suppress(FileNotFoundError), socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            if stat.S_ISSOCK(os.stat(path).st_mode):
                probe.connect(path)
        except ConnectionRefusedError:
            os.unlink(path)
    with _closed_on_error(socket.socket(socket.AF_UNIX)) as opened:
        opened.bind(path)
        opened.listen()
    return Listener(opened, "localhost", f"http+unix://{os.path.abspath(path)}")


@contextmanager
def _closed_on_error(opened: socket.socket) -> Iterator[socket.socket]:
    try:
        yield opened
    except BaseException:
        opened.close()
        raise
