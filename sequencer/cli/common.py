"""What all commands share: the options that name a deployment, and the exit codes."""

import asyncio
import errno
import inspect
import os
import pkgutil
import sys
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from contextlib import (
    AbstractAsyncContextManager,
    AsyncExitStack,
    asynccontextmanager,
    contextmanager,
)
from contextvars import ContextVar
from dataclasses import dataclass, fields
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from sequencer.api.admin import Admin, connect_admin
from sequencer.api.config import load_settings
from sequencer.api.connection import Connection, connect, open_connection
from sequencer.api.settings import ConnectSettings
from sequencer.app.app import App
from sequencer.cli.logs import LogFormat, LogLevel, configure_logging, was_logged
from sequencer.cli.output import complain, configure_output
from sequencer.cli.progress import ProgressBar
from sequencer.errors import InvalidInput, LogNotFound, SequencerError, Unavailable
from storage_adapters.ports import Access

EXIT_REFUSED = 1
EXIT_WRONG_CALL = 2
# A shell reports SIGPIPE as 141. Typer would exit with 1, which here means a finding.
EXIT_CLOSED_PIPE = 141

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
IdempotencyKey = Annotated[
    str | None, typer.Option(help="A repeat with this key gives the same answer.", metavar="KEY")
]
OnePartition = Annotated[int | None, typer.Option(help="Only this partition.")]
Heads = Annotated[
    list[str] | None,
    typer.Option(help="A head digest kept from `status`. May be repeated.", metavar="P:N:DIGEST"),
]
#: A framework's settings, which stand in for the environment and the file.
project_settings: ContextVar[dict[str, Any] | None] = ContextVar("project_settings", default=None)


def _option(text: str, variable: str | None = None, **more: Any) -> Any:
    return typer.Option(help=f"{text} Or set SEQUENCER_{variable}." if variable else text, **more)


@dataclass
class Invocation:
    """These options may stand before or after the command's name."""

    log: Annotated[str | None, _option("The log's URL.", "LOG", metavar="URL")] = None
    store: Annotated[str | None, _option("The store's URL.", "STORE", metavar="URL")] = None
    name: Annotated[str | None, _option("The application's name.", "NAME")] = None
    trust_level: Annotated[int | None, _option("0, 1 or 2.", "TRUST_LEVEL")] = None
    config: Annotated[Path | None, _option("Instead of ./sequencer.toml.", "CONFIG")] = None
    log_level: Annotated[LogLevel | None, _option("What to log to standard error.")] = None
    log_format: Annotated[LogFormat | None, _option("How to log.")] = None

    def settings(self, **more: Any) -> dict[str, Any]:
        """The arguments for `connect`: flags, then the environment, then the file."""
        flags = {key: getattr(self, key) for key in ("log", "store", "name", "trust_level")}
        if (project := project_settings.get()) is not None:
            return project | {k: v for k, v in (flags | more).items() if v is not None}
        return load_settings(self.config, **flags | more)

    def urls_and_settings(self, **more: Any) -> tuple[str, str | None, ConnectSettings]:
        """The log's URL, the store's URL, and the parsed settings."""
        given = self.settings(**more)
        return given.pop("log"), given.pop("store", None), ConnectSettings.parse(given)

    def start_logging(self, usual_level: LogLevel | None = None) -> None:
        configure_logging(self.log_level or usual_level, self.log_format)

    def connect(
        self, app: App | None = None, **more: Any
    ) -> AbstractAsyncContextManager[Connection]:
        return connect(app=app, **self.settings(**more))

    @asynccontextmanager
    async def admin(self) -> AsyncIterator[Admin]:
        with ProgressBar() as bar:
            async with connect_admin(progress=bar, **self.settings()) as admin:
                yield admin

    @asynccontextmanager
    async def look(self, *, or_empty: bool = False) -> AsyncIterator[Connection]:
        """A connection that creates and changes nothing. `or_empty` allows a missing log."""
        settings = self.settings()
        async with AsyncExitStack() as stack:
            try:
                seq = await stack.enter_async_context(open_connection(Access.READ, **settings))
            except LogNotFound:
                if not or_empty:
                    raise
                blank = settings | {"log": "memory://", "store": None, "create": True}
                blank["shared_writer"] = False
                seq = await stack.enter_async_context(connect(**blank))
            yield seq


def load_named(name: str, form: str, usual_attribute: str = "") -> object:
    """What `module:attribute` names, looked for in the working folder too."""
    module, _, attribute = name.partition(":")
    if module.endswith(".py") or os.sep in module:
        example = f"shop:{usual_attribute}".removesuffix(":")
        raise InvalidInput(f"{name!r} is a path: write {form}, such as {example} for shop.py")
    sys.path.insert(0, os.getcwd())
    try:
        return pkgutil.resolve_name(f"{module}:{attribute or usual_attribute}")
    except (ImportError, AttributeError, ValueError) as error:
        raise InvalidInput(f"{name!r} cannot be loaded as {form}: {error}") from None


def load_app(name: str | None) -> App | None:
    if name is None:
        return None
    app = load_named(name, "MODULE:APP", "app")
    if not isinstance(app, App):
        raise InvalidInput(f"{name!r} is a {type(app).__name__}, not a sequencer.App")
    return app


class CommandGroup(TyperGroup):
    def sections(self) -> Mapping[str, Iterable[str]]:
        """The names of the commands under each title of the help."""
        return {"Commands": self.commands}

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """Lists each command with its whole first sentence, which Click would cut to one line."""
        for title, names in self.sections().items():
            rows = [(name, self.commands[name].get_short_help_str(1000)) for name in names]
            with formatter.section(title):
                formatter.write_dl(rows)


def command_group(text: str, *, completion: bool = False) -> typer.Typer:
    return typer.Typer(
        cls=CommandGroup,
        help=text,
        no_args_is_help=True,
        add_completion=completion,
        rich_markup_mode=None,  # Rich's panels cut long options on a narrow screen.
        pretty_exceptions_enable=False,  # Its tracebacks show variables, which hold passwords.
    )


@contextmanager
def _delivering_output() -> Iterator[None]:
    """Ends a command whose output goes to a closed pipe or a full disk."""
    try:
        try:
            yield
        finally:
            print(end="", flush=True)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.ENOSPC):
            raise
        # Discard the rest, or Python would flush again at exit and report a second error.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if error.errno == errno.EPIPE:
            raise typer.Exit(EXIT_CLOSED_PIPE) from None
        print(f"error: the output cannot be written: {error.strerror}", file=sys.stderr)
        raise typer.Exit(EXIT_REFUSED) from None


def with_common_options(command: Callable[..., Any]) -> Callable[..., None]:
    """Make a Typer command of a function, async or not, whose first argument is an Invocation."""
    shared = [field.name for field in fields(Invocation)]

    @wraps(command)
    def run(context: typer.Context, **arguments: Any) -> None:
        flags = {key: value for key in shared if (value := arguments.pop(key)) is not None}
        context.obj = (context.obj or {}) | flags
        invocation = Invocation(**context.obj)
        invocation.start_logging()
        configure_output(errors="backslashreplace")
        if os.getcwd() not in sys.path:
            sys.path.append(os.getcwd())  # An alert hook's module may lie in the working folder.
        with _delivering_output():
            try:
                if inspect.iscoroutine(outcome := command(invocation, **arguments)):
                    # Windows' default loop cannot watch a socket, which psycopg needs.
                    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
                        runner.run(outcome)
            except SequencerError as error:
                complain(error, as_json=arguments.get("as_json", False), logged=was_logged(error))
                wrong_call = isinstance(error, InvalidInput | LogNotFound | Unavailable)
                raise typer.Exit(EXIT_WRONG_CALL if wrong_call else EXIT_REFUSED) from None

    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = [
        inspect.Parameter("context", keyword, annotation=typer.Context),
        *list(inspect.signature(command).parameters.values())[1:],
        *inspect.signature(Invocation).parameters.values(),
    ]
    # Typer builds the command's options from its annotations and its signature.
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    run.__dict__["__signature__"] = inspect.Signature([p.replace(kind=keyword) for p in parameters])
    return run
