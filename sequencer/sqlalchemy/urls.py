"""SQLAlchemy's URLs as those of a log or a store."""

import re
from urllib.parse import quote

from sqlalchemy import URL

from sequencer.orm.claims.issuer import check_log

_SQLITE_DRIVER = re.compile(r"^sqlite\+\w+(?=://)")


def log_url(url: str | URL) -> str:
    """Raises `InvalidInput` for what is no URL. The adapter reads the options of each driver."""
    text = _as_text(url) if isinstance(url, URL) else url
    check_log(text, ())
    return _SQLITE_DRIVER.sub("sqlite", text)


def _as_text(url: URL) -> str:
    if url.get_backend_name() != "postgresql":
        return url.render_as_string(hide_password=False)
    if url.host and url.host.startswith(("/", "@")):
        # SQLAlchemy would write the folder of a socket as it is, so that no parser finds its end.
        url = url.set(host=quote(url.host, safe=","))
    start, mark, query = url.render_as_string(hide_password=False).partition("?")
    return start + mark + query.replace("+", "%20")  # SQLAlchemy writes a space as a plus.
