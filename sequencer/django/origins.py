"""Remembers where an instance's number came from, since its text alone does not tell.

An instance outlives a rollback and can be copied, and its number must do neither.
"""

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakValueDictionary


class _Outcome:
    """Of the transaction that took a number. All instances that hold the number share it."""

    committed = False


class _CommitHook:
    def __init__(self) -> None:
        self.outcome = _Outcome()

    def __call__(self) -> None:
        self.outcome.committed = True


class _Origin(NamedTuple):
    """An instance as it was last loaded or saved."""

    database: str | None = None
    key: Any = None
    number: str | None = None
    #: Only if the number's transaction was still open then.
    outcome: _Outcome | None = None


class Origins:
    """For one field of one model."""

    def __init__(self, model: Any, attname: str) -> None:
        self._model = model
        self._attname = attname
        self._attribute = f"_{attname}_origin"
        #: By database, key and number. A hook is dropped once its number is settled either way.
        self._hooks: WeakValueDictionary[object, _CommitHook] = WeakValueDictionary()

    def key(self, instance: Any) -> Any:
        return getattr(instance, self._model._meta.pk.attname)

    def note_new_number(self, instance: Any, using: str) -> Callable[[], None]:
        """Inside the transaction that has taken it. Returns what to call if the number is saved."""
        hook = self._hooks[self._row(instance, using)] = _CommitHook()
        return hook

    def note(self, instance: Any, using: str) -> None:
        """The instance has just been loaded or saved."""
        number = vars(instance).get(self._attname)
        hook = self._hooks.get(self._row(instance, using)) if number and self._hooks else None
        origin = _Origin(using, self.key(instance), number, hook.outcome if hook else None)
        vars(instance)[self._attribute] = origin

    def is_changed(self, instance: Any) -> bool:
        """Whether the application has set or emptied the number."""
        return (getattr(instance, self._attname) or None) != (self._of(instance).number or None)

    def is_uncommitted(self, instance: Any) -> bool:
        """Whether the number's transaction is open or was rolled back."""
        outcome = self._of(instance).outcome
        return outcome is not None and not outcome.committed and not self.is_changed(instance)

    def is_unsafe(self, instance: Any) -> bool:
        """Whether the instance's number is uncommitted, or was copied from another row."""
        copied = not self.is_changed(instance) and self._of(instance).key != self.key(instance)
        return copied or self.is_uncommitted(instance)

    def is_given(self, instance: Any) -> bool:
        """Whether the application chose the number."""
        return bool(getattr(instance, self._attname)) and self.is_changed(instance)

    def carried(self, instance: Any, using: str) -> str | None:
        """The number that the instance brings along from its row in another database."""
        origin = self._of(instance)
        return None if origin.database == using or self.is_unsafe(instance) else origin.number

    def _of(self, instance: Any) -> _Origin:
        origin: _Origin = vars(instance).get(self._attribute, _Origin())
        return origin

    def _row(self, instance: Any, using: str) -> object:
        key = self._model._meta.pk.to_python(self.key(instance))  # It may be given as text.
        return using, key, getattr(instance, self._attname)
