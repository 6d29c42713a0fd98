"""The command's compiled programs are kept on disk, as compiling takes longer than most analyses."""

import contextlib
import os
import pathlib

import jax

MOST_BYTES = 200 * 10**6


def keep_compiled_programs() -> None:
    """Only for a process that the command owns. JAX's own settings come first, and a failure costs only time."""
    if jax.config.values["jax_compilation_cache_dir"] or not jax.config.values["jax_enable_compilation_cache"]:
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = pathlib.Path(os.environ.get("XDG_CACHE_HOME") or pathlib.Path.home() / ".cache") / "jaxsensi"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _prune(folder)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _prune(folder: pathlib.Path) -> None:
    """Delete the oldest programs beyond the limit."""
    size = 0
    for status, path in sorted(
        ((path.stat(), path) for path in folder.glob("*-cache")), key=lambda each: -each[0].st_mtime
    ):
        size += status.st_size
        if size > MOST_BYTES:
            path.unlink()
