"""What the server sends back, and the status that goes with each error."""

from collections.abc import AsyncGenerator, Sequence
from math import ceil

from msgspec import Struct

from sequencer import errors
from sequencer.protocol.messages import CommandMessage, Sender, encode_reply, failure_of

JSON = b"application/json"

#: An error has the status of its nearest base class here.
STATUSES: dict[type[Exception], int] = {
    errors.InvalidInput: 400,
    errors.AccessDenied: 403,
    errors.RecordNotFound: 404,
    errors.UnknownSeries: 404,
    errors.DeadlinePassed: 408,
    errors.DocumentRefused: 409,
    errors.IdempotencyConflict: 409,
    errors.RecordDeleted: 409,
    errors.SequenceExhausted: 409,
    errors.WLogConflict: 409,
    errors.SequencerError: 422,
    Exception: 500,
    errors.HandlerFailed: 500,
    errors.HandlerTimeout: 500,
    errors.TrustViolation: 500,
    errors.UsageError: 500,
    errors.StorageError: 500,
    errors.Busy: 503,
    errors.Closed: 503,
    errors.Unavailable: 503,
    errors.OutcomeUnknown: 504,
    errors.StorageFull: 507,
}


class Response(Struct):
    #: A generator is sent as it yields, and closed if the client leaves.
    body: bytes | AsyncGenerator[bytes, None]
    content_type: bytes = JSON
    status: int = 200
    #: Names are in lower case.
    headers: Sequence[tuple[bytes, bytes]] = ()


def refusal(
    error: Exception, status: int | None = None, to: CommandMessage | Sender | None = None
) -> Response:
    """The error as a reply."""
    status = status or next(STATUSES[kind] for kind in type(error).__mro__ if kind in STATUSES)
    response = Response(encode_reply(to or Sender(), failure_of(error)), status=status)
    if status == 503:
        seconds = error.retry_after_seconds if isinstance(error, errors.Busy) else 1
        response.headers = [(b"retry-after", b"%d" % ceil(seconds))]
    return response
