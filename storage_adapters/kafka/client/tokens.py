"""Gets OAUTHBEARER tokens from the user's function, as new connections need them."""

import asyncio
import inspect
import pkgutil
import re

from aiokafka.abc import AbstractTokenProvider

from storage_adapters.errors import InvalidInput
from storage_adapters.kafka.client.failures import NoToken
from storage_adapters.threads import DaemonExecutor

_TOKEN = re.compile(r"[!-~]+")
# The token function times out before the broker does, so that the error names the function.
_SHARE_OF_DEADLINE = 0.8


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, provider: object, timeout_seconds: float) -> None:
        if isinstance(provider, str):
            try:
                provider = pkgutil.resolve_name(provider)
            except (ImportError, AttributeError, ValueError) as error:
                # The message quotes nothing, since a token may have been given instead of a name.
                raise InvalidInput(
                    f"`kafka_token_provider` cannot be loaded ({type(error).__name__}); name an "
                    'importable function as "module:function"'
                ) from None
        if not callable(provider):
            raise InvalidInput(
                "OAUTHBEARER needs the setting `kafka_token_provider`: a function that returns a "
                'token, or its name as "module:function"'
            )
        self._provider = provider
        self._seconds = _SHARE_OF_DEADLINE * timeout_seconds
        self._call: asyncio.Task[str] | None = None

    async def token(self) -> str:
        """Connections share one call of the function, which outlasts any of their deadlines."""
        if self._call is None or self._call.done():
            self._call = asyncio.create_task(self._ask(), name="sequencer-token")
            self._call.add_done_callback(lambda call: call.cancelled() or call.exception())
        return await asyncio.shield(self._call)

    async def _ask(self) -> str:
        # The function gets its own thread, so that a hang holds up neither other work nor the exit.
        thread = DaemonExecutor(1, "sequencer-token")
        returned = asyncio.get_running_loop().run_in_executor(thread, self._provider)
        thread.shutdown(wait=False)
        # Without a deadline, aiokafka's consumer would wait for ever and open no other connection.
        deadline = asyncio.timeout(self._seconds)
        try:
            async with deadline:
                token = await returned
                if inspect.isawaitable(token):
                    token = await token
        except Exception as error:
            if deadline.expired():
                raise NoToken(f"`kafka_token_provider` took over {self._seconds:g} s") from None
            # Only the type: the text may quote the request for the token, with its secret.
            raise NoToken(f"`kafka_token_provider` raised {type(error).__name__}") from None
        if not (isinstance(token, str) and _TOKEN.fullmatch(token := token.strip())):
            raise NoToken(f"`kafka_token_provider` returned a {type(token).__name__} but no token")
        return token
