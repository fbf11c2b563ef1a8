"""The answers to /metrics, /live and /ready, for any HTTP server."""

from collections.abc import Callable
from http import HTTPStatus

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

_TEXT = "text/plain; charset=utf-8"

#: Says why the process is not ready, if it is not.
Obstacles = Callable[[], list[str]]


def health_page(path: bytes, obstacles: Obstacles) -> tuple[HTTPStatus, str, bytes]:
    """The status, the content type and the body. Any other path is not found."""
    if path == b"/metrics":
        return HTTPStatus.OK, CONTENT_TYPE_LATEST, generate_latest()
    if path == b"/ready" and (found := obstacles()):
        return HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, "\n".join([*found, ""]).encode()
    if path in (b"/ready", b"/live"):
        return HTTPStatus.OK, _TEXT, b"ok\n"
    return HTTPStatus.NOT_FOUND, _TEXT, b"there are /metrics, /live and /ready\n"
