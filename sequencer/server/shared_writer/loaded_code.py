"""Notices that a deployment has replaced a file which this process has imported."""

import os
import sys
import time
from types import ModuleType

_Stamp = tuple[int, int, int]


class LoadedCode:
    def __init__(self, before_imports_ns: int) -> None:
        self._before_imports_ns = before_imports_ns
        self._stamps: dict[str, _Stamp | None] = {}
        self._changed: str | None = None
        self.changed_file()

    def changed_file(self) -> str | None:
        for file in _imported_files():
            stamp = _stamp_of(file)
            if file not in self._stamps:
                self._stamps[file] = stamp
                # The file may have changed between its import and now. A time in the future only
                # shows a wrong clock, and would make every writer seem out of date.
                if stamp and self._before_imports_ns < stamp[0] <= time.time_ns():
                    self._changed = file
            elif stamp != self._stamps[file]:
                self._changed = file
        return self._changed


def _imported_files() -> list[str]:
    modules = [each for each in sys.modules.copy().values() if issubclass(type(each), ModuleType)]
    # `getattr` would make a lazily imported module run.
    files = (object.__getattribute__(each, "__dict__").get("__file__") for each in modules)
    return [file for file in files if isinstance(file, str)]


def _stamp_of(file: str) -> _Stamp | None:
    try:
        found = os.stat(file)
    except OSError:
        return None
    # Tools that copy files can keep the time of modification, but not this one.
    return found.st_ctime_ns, found.st_ino, found.st_size
