"""`tx.documents`: a document number inside a handler's own event."""

import asyncio
from datetime import date
from typing import Any

import msgspec

from sequencer.documents.arguments import FieldValues, Ref, issue_operation
from sequencer.documents.results import DocumentNumber
from sequencer.processor.draft import Draft


class TransactionDocuments:
    """`tx.documents`: document numbers that stand or fall with the handler's event."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._one_at_a_time = asyncio.Lock()  # A handler may gather several calls.

    async def issue(
        self,
        series: str,
        *,
        object_ref: Ref | None = None,
        at: date | None = None,
        payload: Any = None,
        fields: FieldValues | None = None,
    ) -> DocumentNumber:
        """Take the next number for the command's workspace. If the handler fails, it is undone.

        Returns and raises as `Documents.issue` does.
        """
        async with self._one_at_a_time:
            number = await issue_operation(series, object_ref, at, payload, fields).run(self._draft)
        return msgspec.json.decode(msgspec.json.encode(number), type=DocumentNumber)
