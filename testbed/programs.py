"""Finds the programs that the servers need, and installs the missing ones on Debian."""

import fcntl
import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from glob import glob
from pathlib import Path

from testbed.errors import SetupError
from testbed.process import run


@dataclass(frozen=True)
class Program:
    """An executable, and the packages that provide it."""

    name: str
    description: str
    debian: str
    fedora: str
    homebrew: str
    service: str | None = None
    folders: tuple[str, ...] = ()

    def path(self) -> Path:
        """Where the program is, after installing it if need be."""
        if not self._find():
            with exclusive(cache_directory() / "apt.lock"):
                if not self._find():
                    self._install()
        if found := self._find():
            return Path(found).absolute()
        raise SetupError(self._advice())

    def _find(self) -> str | None:
        extra = [folder for pattern in self.folders for folder in sorted(glob(pattern))[::-1]]
        return shutil.which(self.name, path=os.pathsep.join([*os.get_exec_path(), *extra]))

    def _install(self) -> None:
        root = [] if os.geteuid() == 0 else ["sudo", "-n"]
        if not shutil.which("apt-get") or (root and not shutil.which("sudo")):
            return
        print(f"testbed: installing {self.debian}", file=sys.stderr)
        apt = [*root, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qy"]
        try:
            run([*apt, "update"])
            run(
                [
                    *apt,
                    "-o",
                    "DPkg::Lock::Timeout=120",
                    "--no-install-recommends",
                    "install",
                    self.debian,
                ]
            )
        except SetupError as error:
            raise SetupError(f"{error}\n{self._advice()}") from None
        if self.service:
            # Debian starts what it installs, now and at every boot. Containers may have no init.
            for tool, action in (("invoke-rc.d", "stop"), ("update-rc.d", "disable")):
                with suppress(SetupError, FileNotFoundError):
                    run([*root, f"/usr/sbin/{tool}", self.service, action])

    def _advice(self) -> str:
        return (
            f"The tests need {self.description}, with `{self.name}` on PATH. Install it:\n"
            f"  Debian, Ubuntu: sudo apt-get install {self.debian}\n"
            f"  Fedora:         sudo dnf install {self.fedora}\n"
            f"  macOS:          brew install {self.homebrew}\n"
            "Or set SEQUENCER_TEST_KAFKA, SEQUENCER_TEST_REDIS and SEQUENCER_TEST_POSTGRES; "
            "tests that crash a server still need the programs."
        )


JAVA = Program(
    "java", "Java 17 or newer", "default-jre-headless", "java-latest-openjdk-headless", "openjdk"
)
MAVEN = Program("mvn", "Maven", "maven", "maven", "maven")
OPENSSL = Program("openssl", "OpenSSL", "openssl", "openssl", "openssl")
REDIS = Program(
    "redis-server", "Redis 7 or newer", "redis-server", "redis", "redis", service="redis-server"
)
INITDB = Program(
    "initdb",
    "the PostgreSQL server",
    "postgresql",
    "postgresql-server",
    "postgresql@17",
    service="postgresql",
    folders=("/usr/lib/postgresql/*/bin", "/opt/homebrew/opt/postgresql*/bin"),
)


def java() -> Path:
    """A Java that is new enough for Kafka 4."""
    path = JAVA.path()
    version = re.search(r'version "(\d+)', run([path, "-version"]))
    if version and int(version[1]) < 17:
        raise SetupError(f"{path} is too old for Kafka 4: put Java 17 or newer first on PATH.")
    return path


def cache_directory() -> Path:
    """Where downloads are kept, for every checkout of this user."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "plog-sequencer"


@contextmanager
def exclusive(lock: Path) -> Iterator[None]:
    """Run the block in one process at a time."""
    lock.parent.mkdir(parents=True, exist_ok=True)
    with lock.open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield
