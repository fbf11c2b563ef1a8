"""Opens the log and the store that URLs name. A server's driver is imported on first use."""

import re
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from importlib import import_module

from storage_adapters.errors import InvalidInput, LogMismatch
from storage_adapters.ports import Options, PLog, Store
from storage_adapters.sqlite.files import sqlite_file

# Each module offers `open_log(url, options)`, `open_store(url, options)` or both. One whose
# store can use its log's connections also offers `open_store_beside(log, options)`.
_BOTH = {"memory": "memory", "sqlite": "sqlite", "postgresql": "postgres", "postgres": "postgres"}
_LOGS = _BOTH | {"kafka": "kafka"}
_REDIS = dict.fromkeys(["redis", "rediss", "redis+sentinel", "rediss+sentinel"], "redis")
_STORES = _BOTH | _REDIS
_POSTGRES_DRIVER = re.compile(r"postgresql\+(\w+)://")
_PLACE_OPTION = re.compile(
    r"[?&]((?:host|hostaddr|port|dbname|database|service|unix_sock|db)=[^&]*)"
)
_SECRET_OPTION = re.compile(r"(password|passwd|pwd|secret|token)\s*=.*", re.I | re.S)


def redact(url: str) -> str:
    """The URL without its user, password and options, however badly it is formed.

    Options that name the server or the database stay, since a seal knows its successor by this.
    """
    scheme, separator, rest = url.partition("://")
    if not separator or not scheme.replace("+", "").isalnum():
        scheme, separator, rest = "", "", url
    if scheme != "sqlite":
        cut = _SECRET_OPTION.sub("", rest)
        if cut.count("@") < rest.count("@"):
            cut = ""  # The option-like text may be part of a password.
        places = _PLACE_OPTION.findall(rest.rpartition("@")[2])
        options = "&".join(sorted(_SECRET_OPTION.sub("", each) for each in places))
        rest = cut.rpartition("@")[2].partition("?")[0] + (options and f"?{options}")
    return scheme + separator + rest[:300]


def names_server(url: object) -> bool:
    """Whether the URL names a `sequencer serve`, and not a log or a store."""
    return isinstance(url, str) and url.startswith(("http://", "https://", "http+unix://"))


def _without_driver(url: str) -> str:
    """SQLAlchemy's `postgresql+psycopg://` as `postgresql://`. Any other value stays as it is."""
    if not (isinstance(url, str) and (driver := _POSTGRES_DRIVER.match(url))):
        return url
    rest = url[driver.end() :]
    if driver[1] == "asyncpg":
        rest = re.sub(r"(?<=[?&])ssl=", "sslmode=", rest)
    return f"postgresql://{rest}"


def place_of(url: str) -> str:
    """The file or server that a URL names, the same from any folder and with no password."""
    if url.startswith("sqlite:///"):
        with suppress(OSError, RuntimeError):  # Opening the URL reports what is wrong with it.
            return f"sqlite:///{sqlite_file(url)}"
    return redact(_without_driver(url))


def same_place(one: str, other: str) -> bool:
    """Whether two URLs name the same file or server, as far as their text can tell."""
    for url in (one, other):
        _module_for("log or store", _without_driver(url), _LOGS | _STORES)
    return place_of(one) == place_of(other)


def _module_for(role: str, url: object, modules: dict[str, str]) -> str:
    if not isinstance(url, str):
        raise InvalidInput(
            f"the {role} must be a URL as text, not {type(url).__name__} "
            '(for a file: f"sqlite:///{path}")'
        )
    if names_server(url):
        raise InvalidInput(
            f"{redact(url)!r} is a server, and cannot be the {role} here: give the URL that the "
            "server itself uses"
        )
    scheme, separator, _ = url.partition("://")
    if not separator or scheme not in modules:
        choices = ", ".join(f"{name}://" for name in modules if name != "postgres")
        raise InvalidInput(
            f"{redact(url)!r} cannot be the {role}: its URL must start with one of {choices} "
            "(for a file: sqlite:///numbers.db)"
        )
    return f"{__package__}.{modules[scheme]}"


async def open_log(url: str, options: Options) -> PLog:
    return _wrapped(await _open_bare_log(url, options), options)


def _wrapped(log: PLog, options: Options) -> PLog:
    return options.wrap_log(log) if options.wrap_log else log


async def _open_bare_log(url: str, options: Options) -> PLog:
    url = _without_driver(url)
    log: PLog = await import_module(_module_for("log", url, _LOGS)).open_log(url, options)
    return log


async def open_store(url: str, options: Options) -> Store:
    url = _without_driver(url)
    store: Store = await import_module(_module_for("store", url, _STORES)).open_store(url, options)
    return store


@asynccontextmanager
async def open_storage(
    log_url: str, store_url: str | None, options: Options
) -> AsyncIterator[tuple[PLog, Store]]:
    """Open a log and its store. Without `store_url`, the store lives beside the log."""
    log_url, store_url = _without_driver(log_url), store_url and _without_driver(store_url)
    _module_for("log", log_url, _LOGS)
    if store_url is None:
        if log_url.partition("://")[0] not in _STORES:
            raise InvalidInput(f"the log {redact(log_url)} needs a store, such as redis://HOST")
        store_url = log_url
    store_module = _module_for("store", store_url, _STORES)  # A wrong URL creates no log.
    async with AsyncExitStack() as stack:
        bare = await _open_bare_log(log_url, options)
        log = _wrapped(bare, options)
        stack.push_async_callback(log.close)
        beside = getattr(import_module(store_module), "open_store_beside", None)
        if beside and store_url == log_url:
            store: Store = await beside(bare, options)
        else:
            store = await open_store(store_url, options)
        stack.push_async_callback(store.close)
        recorded = await store.bind(log.partitions)
        if recorded != log.partitions:
            raise LogMismatch(
                f"the store at {store.address} belongs to a log of {recorded} partitions, but the "
                f"log at {log.address} has {log.partitions}; check both URLs and the name"
            )
        yield log, store
