"""What a whole run has measured, kept in a file so that the page can be written again."""

import os
import platform
import sqlite3
from pathlib import Path
from statistics import median

from msgspec import Struct, json

from benchmarks.bench import Scale

#: Every measurement of each figure.
Samples = dict[str, list[float]]
FILE_NAME = "measurements.json"


class Results(Struct, frozen=True):
    machine: str
    scale: Scale
    samples: Samples

    def save(self, folder: Path) -> None:
        (folder / FILE_NAME).write_bytes(json.encode(self) + b"\n")

    @classmethod
    def load(cls, file: Path) -> "Results":
        return json.decode(file.read_bytes(), type=cls)


def this_machine() -> str:
    return (
        f"{os.cpu_count()} cores ({platform.machine()}), {platform.system()}, "
        f"Python {platform.python_version()}, SQLite {sqlite3.sqlite_version}"
    )


def medians(samples: Samples) -> dict[str, float]:
    return {name: median(values) for name, values in samples.items()}
