"""Reading text as people save it, and writing so that an interruption never leaves half a file."""

import codecs
import getpass
import logging
import os
import subprocess
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain, count
from pathlib import Path
from typing import IO

log = logging.getLogger(__name__)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` if the block succeeds."""
    scratch = path.with_name(f".{os.getpid()}-{path.name}")
    scratch.unlink(missing_ok=True)  # left by a killed process that had this number
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def create_private(path: Path) -> IO[bytes]:
    """Create a file that only its owner can read, for keys and for a person's EEG."""
    file = open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))  # noqa: SIM115
    if os.name == "nt":
        command = ["icacls", str(path), "/inheritance:r", "/grant:r", f"{getpass.getuser()}:F"]
        try:
            subprocess.run(command, capture_output=True, check=True)
        except (OSError, subprocess.CalledProcessError):
            # Not the file's own name, which may be a scratch file's.
            log.warning(
                'Could not make a new file in "%s" private. Do so under Properties > Security.',
                path.parent,
            )
    return file


def unused(path: Path) -> Path:
    """Return the path or, if it is taken, the first free one of NAME-2, NAME-3 and so on."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in count(2))
    return next(each for each in chain([path], numbered) if not each.exists())


def writable_folder(folder: Path) -> None:
    """Make a folder and try writing in it, so that a wrong path fails before the work."""
    folder.mkdir(parents=True, exist_ok=True)
    # Not by tempfile, which on Windows tries two thousand million names in a read-only folder.
    probe = folder / f".rtesi-{uuid.uuid4().hex}"
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(folder)) from None
    probe.unlink()


def check_folder(folder: Path) -> None:
    """Raise the error that `writable_folder` would, and leave nothing behind."""
    missing = [each for each in (folder, *folder.parents) if not each.exists()]
    writable_folder(folder)
    for each in missing:
        with suppress(OSError):  # another program has begun to use it
            each.rmdir()


def decode(content: bytes) -> str:
    """Decode UTF-8, or UTF-16 by its byte-order mark. What is neither becomes U+FFFD."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
