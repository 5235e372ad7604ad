"""Checksums of files, remembered for as long as a file is untouched."""

import hashlib
import time
from dataclasses import dataclass
from pathlib import Path

from boldscout.derivatives.atomic import write_text
from boldscout.errors import Problem

# Smaller files are quicker to read again than to look up.
_REMEMBERED_FROM_BYTES = 1 << 20
# A file written again within one tick of the file system's clock would look untouched.
# A tick is 2 s at most, and 10 ms where times have fractions of a second.
_COARSE_TICK, _FINE_TICK = 2, 0.05


@dataclass(frozen=True)
class Checksums:
    cache: Path

    def of(self, path: Path) -> str:
        """The SHA-256 of a file."""
        try:
            status = path.stat()
            if status.st_size < _REMEMBERED_FROM_BYTES:
                return _sha256(path)
            state = (str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
            note = self.cache / hashlib.sha256(repr(state).encode()).hexdigest()
            if note.exists():
                return note.read_text()
            checksum = _sha256(path)
        except OSError as error:
            cause = f"cannot be read ({error.strerror})"
            raise Problem(path, cause, "Check the path and its permissions").error() from error
        if time.time() - status.st_ctime > (
            _FINE_TICK if status.st_ctime_ns % 10**9 else _COARSE_TICK
        ):
            write_text(note, checksum)
        return checksum


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
