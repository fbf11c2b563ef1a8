"""The private folder in which a user's processes and their writers meet.

| File | Is |
| --- | --- |
| `PID-RANDOM.sock` | A writer's socket |
| `KEY.writer` | A link to the socket of the writer that serves these settings now |
| `KEY.lock` | Locked by the process that starts that writer. Its time is the last start's |
| `KEY.heads` | How far the log went when that writer last looked |
| `NAME.log` | The warnings and errors of all writers with this `name` |

The key is a digest of the URLs with their passwords. Every user can list the names of sockets, so
a socket's own name does not hold it.
"""

import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

from sequencer.errors import AccessDenied

# A socket's whole path may take 103 bytes on macOS, and its name takes up to 22.
_MAX_FOLDER_BYTES = 80


def private_folder() -> Path:
    """Make the folder if it is missing. Raises `AccessDenied` if anybody else could use it."""
    user = os.geteuid()
    folder = Path(tempfile.gettempdir(), f"sequencer-{user}")
    if len(os.fsencode(folder)) > _MAX_FOLDER_BYTES:
        folder = Path("/tmp", folder.name)
    with suppress(FileExistsError):
        folder.mkdir(0o700)
    if not is_private(folder):
        raise AccessDenied(
            f"the shared writer needs {folder} to be a folder that only user {user} can use; "
            "remove it, or set TMPDIR to another place"
        )
    return folder


def is_private(folder: Path) -> bool:
    try:
        found = folder.lstat()
    except FileNotFoundError:
        return False
    is_ours = stat.S_ISDIR(found.st_mode) and found.st_uid == os.geteuid()
    return is_ours and not found.st_mode & 0o077


class MeetingPlace:
    """The files of one key."""

    def __init__(self, folder: Path, key: str) -> None:
        self.folder = folder
        self.lock = folder / f"{key}.lock"
        self.heads = folder / f"{key}.heads"
        self._link = folder / f"{key}.writer"

    def new_socket(self) -> Path:
        # The random part keeps apart two containers that share the folder.
        return self.folder / f"{os.getpid()}-{os.urandom(4).hex()}.sock"

    def current_socket(self) -> Path | None:
        try:
            return self.folder / os.readlink(self._link)
        except FileNotFoundError:
            return None

    def publish(self, socket: Path) -> None:
        new = socket.with_suffix(".new")
        new.symlink_to(socket.name)
        new.replace(self._link)

    def withdraw(self, socket: Path) -> None:
        """Remove a writer's socket. If that writer still runs, it notices and ends."""
        if self.current_socket() == socket:
            self._link.unlink(missing_ok=True)
        socket.unlink(missing_ok=True)


def pid_of(socket: Path) -> int:
    return int(socket.name.partition("-")[0])
