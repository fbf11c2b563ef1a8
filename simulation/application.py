"""What the application's own database holds, and so which reservations may be released."""

from dataclasses import dataclass

from simulation.history import Json, require
from simulation.loop import Process


@dataclass
class Claim:
    """A row that a transaction inserts before it reserves a number under the row's ID."""

    table: str
    owner: Process
    #: None until the transaction ends.
    committed: bool | None = None

    def saved(self) -> bool | None:
        """None is doubt. The database rolls back the transaction of a process that has died."""
        return False if self.committed is None and self.owner.crashed.is_set() else self.committed


class Application:
    def __init__(self, *, has_resolver: bool) -> None:
        self.has_resolver = has_resolver
        #: All by the ID of their reservation.
        self.claims: dict[str, Claim] = {}
        self.saved: set[str] = set()
        self.saved_by_a_block: set[str] = set()
        #: The resolver found no document for these, each while it had this expiry.
        self.not_found: set[tuple[str, int]] = set()

    def check_ending(self, event: Json, change: Json) -> None:
        """Invariant 13: a number is released only when no document can hold it."""
        reservation, command = change["reservation"], event["command"]
        claim = self.claims.get(reservation)
        if change["action"] == "commit":
            require(not claim or claim.saved(), "an unsaved claim is committed", event)
        elif claim:
            require(claim.saved() is False, "a claimed number is released", event)
        elif command != "documents.cancel":  # Whoever cancels by hand answers for it.
            saved = command == "documents.abandon" and reservation in self.saved_by_a_block
            require(not saved, "a saved number is released", event)
            asked = (reservation, change["expires_ms"]) in self.not_found
            require(asked or not self.has_resolver, "a number is released in doubt", event)
