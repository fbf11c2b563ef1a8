"""The client is tested against the server of the server's own tests."""

from tests.server.conftest import app, http, url

__all__ = ["app", "http", "url"]
