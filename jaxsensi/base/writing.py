"""Writing a file so that it appears whole or not at all."""

import contextlib
import os
import pathlib
import stat
import uuid
from collections.abc import Iterator
from typing import BinaryIO


@contextlib.contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` when the block ends. After an error, `path` is as it was."""
    if os.path.exists(path) and not os.path.isfile(path):  # A pipe or a device must stay what it is.
        with open(path, "wb") as stream:
            yield stream
        return
    target = pathlib.Path(os.path.realpath(path))  # Write through a link, as open does.
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")  # Beside it: a rename is atomic only on one disk.
    old = target.stat() if target.exists() else None
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, 0o600 if old else 0o666)) as file:
            if old:
                _copy_access(old, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        if error.errno and error.filename in (None, partial, str(partial)):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _copy_access(old: os.stat_result, path: pathlib.Path) -> None:
    """Give a new file the group and the permissions of the one that it replaces."""
    mode = stat.S_IMODE(old.st_mode)
    if path.stat().st_gid != old.st_gid:
        try:
            os.chown(path, -1, old.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG  # they were meant for another group
    with contextlib.suppress(OSError):  # some file systems have no permissions
        path.chmod(mode)
