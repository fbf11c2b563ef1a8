"""Where aiokafka's errors become this library's."""

import ssl

from aiokafka import errors as kafka

from storage_adapters.errors import StorageError, Unavailable

#: What a call to aiokafka can raise. Time-outs and TLS errors are `OSError`s.
DRIVER_ERRORS = (kafka.KafkaError, OSError, EOFError)
_LOGIN = "check the user, the password and sasl_mechanism"
_REMEDIES: dict[type[BaseException], str] = {
    kafka.SaslAuthenticationFailed: _LOGIN,
    kafka.UnsupportedSaslMechanismError: _LOGIN,
    kafka.IllegalSaslStateError: "this port takes no user and password",
    kafka.TopicAuthorizationFailedError: "grant this user access to the topic",
    kafka.ClusterAuthorizationFailedError: "grant this user access, or create the topic for it",
    kafka.IncompatibleBrokerVersion: "Kafka 2.8 or later is needed",
    kafka.MessageSizeTooLargeError: "raise the topic's max.message.bytes",
    kafka.NotEnoughReplicasError: "bring the stopped brokers back",
    ssl.SSLError: "check tls, ca_file and the host name",
}


def raise_for(code: int, detail: str | None = None) -> None:
    """Kafka reports most failures as a code in its answer."""
    if code:
        raise kafka.for_code(code)(*filter(None, [detail]))


def is_retriable(error: BaseException) -> bool:
    """Whether the same request may well succeed in a moment."""
    if isinstance(error, kafka.KafkaError):
        return bool(error.retriable)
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
