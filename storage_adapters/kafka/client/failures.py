"""Where aiokafka's errors become this library's."""

import ssl
from typing import Any, cast

from aiokafka import errors as kafka

from storage_adapters.errors import StorageError, Unavailable


class Throttled(kafka.KafkaError):  # type: ignore[misc]
    """This user is over a quota, and must wait before it fetches or sends records."""

    retriable = True

    def __init__(self, seconds: float) -> None:
        super().__init__(f"the broker asks for a pause of {seconds:g} s")
        self.seconds = seconds


class NoToken(kafka.KafkaError):  # type: ignore[misc]
    """The token provider has failed, perhaps because its own server is away for now."""

    retriable = True


#: What a call to aiokafka can raise. Time-outs and TLS errors are `OSError`s.
DRIVER_ERRORS = (kafka.KafkaError, OSError, EOFError)
#: The codes that Kafka 4.1's own client retries. aiokafka knows a third of them as such.
_RETRIABLE_CODES = {2, 3, 5, 6, 7, 9, 13, 14, 15, 16, 19, 20, 41, 51, 56, 70, 71, 72, 74, 75, 78}
_RETRIABLE_CODES |= {80, 83, 84, 88, 89, 100, 103, 106, 122, 123, 133}
_LOGIN = "check the user, the password or the token, and sasl_mechanism"
_REMEDIES: dict[type[BaseException], str] = {
    kafka.SaslAuthenticationFailed: _LOGIN,
    kafka.UnsupportedSaslMechanismError: _LOGIN,
    kafka.IllegalSaslStateError: "this port takes no user and password",
    kafka.TopicAuthorizationFailedError: "grant this user access to the topic",
    kafka.ClusterAuthorizationFailedError: "grant this user access, or create the topic for it",
    kafka.IncompatibleBrokerVersion: "Kafka 2.8 or later is needed",
    kafka.MessageSizeTooLargeError: "raise the topic's max.message.bytes",
    kafka.NotEnoughReplicasError: "bring the stopped brokers back",
    NoToken: "it must return the token alone, as text and in time",
    kafka.GroupAuthorizationFailedError: "grant this user Read on the workers' group",
    Throttled: "raise this user's quota, consumer_byte_rate or producer_byte_rate",
    ssl.SSLError: "check tls, ca_file and the host name",
}


def error_for(code: int, detail: str | None = None) -> Exception:
    error: Any = kafka.for_code(code)(*filter(None, [detail]))
    error.errno = code  # aiokafka has no class for the newer codes.
    return cast(Exception, error)


def raise_for(code: int, detail: str | None = None) -> None:
    """Kafka reports most failures as a code in its answer."""
    if code:
        raise error_for(code, detail)


def is_retriable(error: BaseException) -> bool:
    """Whether the same request may well succeed in a moment."""
    if isinstance(error, kafka.KafkaError):
        return error.retriable or getattr(error, "errno", None) in _RETRIABLE_CODES
    return not isinstance(error, ssl.SSLCertVerificationError)


def explain(error: BaseException) -> str:
    cause = "no answer in time" if isinstance(error, TimeoutError) else str(error) or repr(error)
    for kind, remedy in _REMEDIES.items():
        if isinstance(error, kind):
            return f"{cause}; {remedy}"
    if is_retriable(error):
        return f"{cause}; check that Kafka runs there, and whether it wants TLS or a login"
    return cause


def translate(error: BaseException, where: str) -> StorageError:
    """The error for a request that changed nothing."""
    kind = Unavailable if is_retriable(error) else StorageError
    return kind(f"cannot use {where}: {explain(error)}")
