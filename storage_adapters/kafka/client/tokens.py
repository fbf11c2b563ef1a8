"""Gets OAUTHBEARER tokens from the user's function, one for each new connection."""

import asyncio
import inspect
import pkgutil
import re

from aiokafka.abc import AbstractTokenProvider

from storage_adapters.errors import InvalidInput
from storage_adapters.kafka.client.failures import NoToken

_TOKEN = re.compile(r"[!-~]+")


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, provider: object) -> None:
        if isinstance(provider, str):
            try:
                provider = pkgutil.resolve_name(provider)
            except (ImportError, AttributeError, ValueError) as error:
                # Quotes nothing: a token may have been given in the place of a name.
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

    async def token(self) -> str:
        try:
            token = await asyncio.to_thread(self._provider)
            if inspect.isawaitable(token):
                token = await token
        except Exception as error:
            # Only the type: the text may quote the request for the token, with its secret.
            raise NoToken(f"`kafka_token_provider` raised {type(error).__name__}") from None
        if not (isinstance(token, str) and _TOKEN.fullmatch(token := token.strip())):
            raise NoToken(f"`kafka_token_provider` returned a {type(token).__name__} but no token")
        return token
