"""Why a document command is refused. None of these uses a number."""

from storage_adapters.errors import SequencerError


class DocumentRefused(SequencerError):
    """The series' rules do not allow this."""

    code = "document_refused"


class InvalidSeries(DocumentRefused):
    """A definition is malformed, or could print one number twice."""

    code = "invalid_series"


class UnknownSeries(DocumentRefused):
    """The series is defined neither for the tenant nor in the settings."""

    code = "unknown_series"


class ReservationRefused(DocumentRefused):
    """The reservation is unknown to this tenant, or has ended in another way."""

    code = "reservation_refused"
