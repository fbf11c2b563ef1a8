"""The oracle's account of every document number."""

from collections import defaultdict
from dataclasses import dataclass, field
from string import digits

from simulation.application import Application
from simulation.history import History, Json, Subject, require

_STATUS = {
    "issue": "committed",
    "commit": "committed",
    "import_number": "committed",
    "reserve": "reserved",
    "cancel": "cancelled",
    "reclaim": "expired",
    "void": "void",
}
_MOVE_EXPIRY = ("documents.renew", "documents.abandon")


def summary(number: Json) -> Subject:
    """What a logged change and the answer that reports it must agree on."""
    status = number.get("status") or _STATUS[number["action"]]
    ref = tuple(number.get("object_ref") or ())
    return number["series"], number["period"], number["counter"], number["value"], status, ref


def _before_counter(value: str) -> str:
    """In each of the workload's formats, only the counter and its check digit follow this."""
    return value.rstrip(digits)


@dataclass
class _Period:
    last: int = 0
    imported: int = 0
    closed: bool = False
    #: Released under the gapless policy, and so owed to the next documents.
    owed: set[int] = field(default_factory=set)


class DocumentModel:
    def __init__(self, history: History, application: Application) -> None:
        self.open_reservations: dict[str, Json] = {}
        #: Those that reclaim has released, which a late commit may still bind.
        self._expired: dict[str, Json] = {}
        self._application = application
        self._history = history
        self._definitions: dict[Subject, Json] = {}
        self._periods: defaultdict[Subject, _Period] = defaultdict(_Period)

    def add(self, event: Json, change: Json) -> None:
        series = (event["workspace"], change["series"])
        if change["action"] == "define":
            self._definitions[series] = change["definition"]
            return
        period = self._periods[*series, change["period"]]
        if change["action"] == "close":
            period.closed = True
        elif change["action"] == "import":
            require(change["last"] > period.imported, "an import is logged again", event)
            if change["reason"] == "used under another reset":
                others = [p.last for key, p in self._periods.items() if key[:2] == series]
                require(change["last"] <= max(others), "a jump that nobody chose", event)
            period.imported = change["last"]
            period.last = max(period.last, period.imported)
            period.owed = {counter for counter in period.owed if counter > period.imported}
        elif change["action"] == "void":
            self._void(event, change, period)
        elif change["action"] == "import_number":
            self._import_number(event, change, period)
        elif event["command"] in _MOVE_EXPIRY and len(event["documents"]) == 2:
            self._move_expiry(event, change)
        else:
            step = self._take if change["action"] in ("issue", "reserve") else self._end
            step(event, change, period, self._definitions[series])
            self._index(event, change)

    def _is_printed(self, event: Json, change: Json, counter: int) -> bool:
        series = (event["workspace"], change["series"])
        for key in self._periods:
            if key[:2] == series and key[2] != change["period"]:
                holder = self._history.now(("counter", *key, counter))
                if holder and _before_counter(holder[3]) == _before_counter(change["value"]):
                    return True
        return False

    def _take(self, event: Json, change: Json, period: _Period, definition: Json) -> None:
        due = period.last + 1 if period.last else definition["first"]
        if period.owed and definition["gaps"] == "strict_gapless":
            # A released counter is passed over where another reset's period has printed it since.
            printed = {
                counter
                for counter in period.owed
                if counter < change["counter"] and self._is_printed(event, change, counter)
            }
            due = min(period.owed - printed, default=due)
        require(change["counter"] == due, "a document number is out of turn", due, event)
        maximum = definition.get("maximum")
        require(not maximum or due <= maximum, "a series passes its maximum", event)
        require(not period.closed, "a closed period gave a number", event)
        holder = self._history.now(("value", event["workspace"], change["series"], change["value"]))
        is_free = holder is None or (holder[1:3] == (change["period"], due) and due in period.owed)
        require(is_free, "a number is printed twice", holder, event)
        period.owed.discard(due)
        period.last = max(period.last, due)
        if change["action"] == "reserve":
            again = self._history.now(("reservation", event["workspace"], change["reservation"]))
            require(not again, "one reservation has two numbers", again, event)
            self.open_reservations[change["reservation"]] = change

    def _import_number(self, event: Json, change: Json, period: _Period) -> None:
        workspace, number = event["workspace"], summary(change)
        now = self._history.now(("counter", workspace, *number[:3]))
        untaken = now is None or now[4] in ("cancelled", "expired")
        require(untaken and not period.closed, "a past document takes a used counter", now, event)
        holder = self._history.now(("value", workspace, change["series"], change["value"]))
        require(not holder or holder[:3] == number[:3], "a number is printed twice", holder, event)
        period.owed.discard(change["counter"])
        period.last = max(period.last, change["counter"])
        self._index(event, change)

    def _void(self, event: Json, change: Json, period: _Period) -> None:
        workspace, number = event["workspace"], summary(change)
        now = self._history.now(("counter", workspace, *number[:3]))
        voidable = now and now[3] == number[3] and now[4] not in ("reserved", "void")
        require(voidable and now[5] == number[5], "a wrong number is made void", now, event)
        period.owed.discard(change["counter"])
        self._index(event, change)

    def _move_expiry(self, event: Json, change: Json) -> None:
        """A cancel and a reserve that, together, change nothing but the expiry."""
        cancel, reserve = event["documents"]
        if change is reserve:
            held = self.open_reservations.get(change["reservation"])
            require(held and summary(held) == summary(reserve), "nothing was reserved", event)
            before = self.open_reservations[change["reservation"]]["expires_ms"]
            require(cancel["expires_ms"] == before, "an old expiry stays in the index", event)
            later = reserve["expires_ms"] > max(before, event["time_ms"])
            require(later == (event["command"] == "documents.renew"), "a wrong expiry", event)
            self.open_reservations[change["reservation"]] = reserve

    def _take_back(self, event: Json, change: Json, period: _Period) -> Json | None:
        """The expired reservation that a late commit binds."""
        now = self._history.now(("counter", event["workspace"], *summary(change)[:3]))
        untaken = now[4] in ("cancelled", "expired") and change["counter"] > period.imported
        require(untaken, "a late commit binds a number that is taken", now, event)
        period.owed.discard(change["counter"])
        return self._expired.pop(change["reservation"], None)

    def _end(self, event: Json, change: Json, period: _Period, definition: Json) -> None:
        held = self.open_reservations.pop(change["reservation"], None)
        late = change.get("reason") == "committed late"
        if late and not held:
            held = self._take_back(event, change, period)
        if change["action"] == "reclaim":
            self._expired[change["reservation"]] = change
        require(held and summary(held)[:4] == summary(change)[:4], "nothing was reserved", event)
        self._application.check_ending(event, change)
        if change["action"] != "cancel" and not late and not change.get("claims_table"):
            overdue = event["time_ms"] >= change["expires_ms"]
            by_reclaim = event["command"] == "documents.reclaim"
            require(overdue == by_reclaim, "a reservation ends at the wrong time", event)
        gapless = definition["gaps"] == "strict_gapless"
        if change["action"] != "commit" and gapless and change["counter"] > period.imported:
            period.owed.add(change["counter"])

    def _index(self, event: Json, change: Json) -> None:
        workspace, number = event["workspace"], summary(change)
        subjects: list[Subject] = [
            ("counter", workspace, *number[:3]),
            ("value", workspace, change["series"], change["value"]),
            ("found", workspace, change["series"], change["value"]),
        ]
        # A counter that prints differently now is no longer found by its old value.
        if (old := self._history.now(subjects[0])) and old[3] != change["value"]:
            self._history.set(("found", workspace, change["series"], old[3]), event["offset"], None)
        if reservation := change.get("reservation"):
            subjects.append(("reservation", workspace, reservation))
        if (ref := change.get("object_ref")) and change["action"] == "void":
            self._history.set(("object", workspace, *ref), event["offset"], None)
        elif ref:
            subjects.append(("object", workspace, *ref))
            require(not self._history.now(subjects[-1]), "an object has two numbers", event)
        for subject in subjects:
            self._history.set(subject, event["offset"], number)
