"""The document numbers in the events that a follower or a projector gets."""

from functools import lru_cache

import msgspec

from sequencer.documents.claimed import ReserveClaimed, SettleClaims
from sequencer.documents.importing.history import ImportNumbers
from sequencer.documents.issuing import IssueNumber, NextSequence
from sequencer.documents.reservations import CommitNumber, ReclaimNumber, ReserveNumber
from sequencer.documents.results import DocumentNumber, number_fields
from sequencer.documents.voiding import VoidNumber
from sequencer.engine.following.follower import Batch
from sequencer.engine.following.logged_event import LoggedEvent
from sequencer.errors import InvalidInput
from storage_adapters.events.document_changes import COMMITTED, AnyNumberChange, Commit, Void
from storage_adapters.loggers import logger

_FINAL_ACTIONS = {change.__struct_config__.tag for change in (*COMMITTED, Void)}
#: The built-in commands whose events can commit a number.
_COMMITTING = frozenset(
    command.name
    for command in (
        IssueNumber,
        NextSequence,
        CommitNumber,
        ReclaimNumber,
        SettleClaims,
        ImportNumbers,
    )
)
#: Whoever names one of these is after documents' numbers.
_NUMBERING = _COMMITTING | {ReserveNumber.name, ReserveClaimed.name}

_encode = msgspec.json.Encoder().encode
_decode_change = msgspec.json.Decoder(AnyNumberChange).decode
_decode_number = msgspec.json.Decoder(DocumentNumber).decode


def document_numbers(events: Batch | LoggedEvent) -> list[DocumentNumber]:
    """Return the numbers that a batch, or one event, has committed or made void, in that order.

    The `status` of each is "committed" or "void", whichever command or handler gave the number.
    Raises `InvalidInput` for any other argument.
    """
    if not isinstance(events, Batch | LoggedEvent):
        raise InvalidInput(f"give a Batch or a LoggedEvent, not {type(events).__name__}")
    numbers = []
    for event in events.events if isinstance(events, Batch) else [events]:
        for written in event.documents:
            if written["action"] in _FINAL_ACTIONS:
                change = _decode_change(_encode(written))
                fields = number_fields(event.workspace, change)
                if isinstance(change, Commit):
                    fields["committed_at"] = event.time  # Event format 1 has it only here.
                numbers.append(_decode_number(_encode(fields)))
    return numbers


@lru_cache(64)  # A program that calls `follow` in a loop is warned once.
def warn_of_missed_numbers(who: str, commands: frozenset[str] | None) -> None:
    if not (commands and commands & _NUMBERING):
        return
    if missed := {*_COMMITTING, VoidNumber.name} - commands:
        logger.warning(
            "%s will miss the document numbers that are committed or made void by %s, or inside "
            "a handler; leave `commands` out, and read `sequencer.document_numbers(batch)`",
            who,
            ", ".join(sorted(missed)),
        )
