"""The command's compiled programs are kept on disk, as compiling takes longer than most analyses."""

import contextlib
import os
import pathlib
import stat

import jax

MOST_BYTES = 200 * 10**6
COMPLAINT = ".*compilation cache"  # how JAX warns of an entry that it cannot read or write


def keep_compiled_programs() -> pathlib.Path | None:
    """Only for a process that the command owns. JAX's own settings come first, and a failure costs only time.

    It returns the folder, if it is used.
    """
    if jax.config.values["jax_compilation_cache_dir"] or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    with contextlib.suppress(OSError, RuntimeError):
        if folder := private_folder():
            _prune(folder)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            return folder
    return None


def private_folder() -> pathlib.Path | None:
    """The folder for the programs, unless someone else could put one there: it would be run as this user."""
    base = pathlib.Path(os.environ.get("XDG_CACHE_HOME", ""))
    base = base if base.is_absolute() else pathlib.Path.home() / ".cache"  # as the XDG specification asks
    if not base.is_absolute():
        return None
    folder = (base / "jaxsensi").resolve()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid"):
        own = folder.stat()
        if own.st_uid != os.getuid() or own.st_mode & 0o022 or any(map(_others_can_rename_in, folder.parents)):
            return None
    return folder if os.access(folder, os.W_OK) else None


def _others_can_rename_in(folder: pathlib.Path) -> bool:
    status = folder.stat()
    others = 0o002 if status.st_gid == os.getuid() else 0o022  # many systems give each user a group of their own
    return status.st_uid not in (0, os.getuid()) or bool(status.st_mode & others and not status.st_mode & stat.S_ISVTX)


def discard(folder: pathlib.Path, complaint: str) -> None:
    """Delete the entries of the program that JAX names. It overwrites none, so a damaged one would stay for good."""
    with contextlib.suppress(OSError):
        for path in folder.glob("*-cache"):
            if f"'{path.name.rsplit('-', 2)[0]}'" in complaint:
                path.unlink(missing_ok=True)


def _prune(folder: pathlib.Path) -> None:
    """Delete the oldest programs beyond the limit."""
    size = 0
    for status, path in sorted(
        ((path.stat(), path) for path in folder.glob("*-cache")), key=lambda each: -each[0].st_mtime
    ):
        size += status.st_size
        if size > MOST_BYTES:
            path.unlink()
