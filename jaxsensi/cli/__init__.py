"""The `jaxsensi` command, which plans and analyses a table of runs."""

from jaxsensi.cli.command import main

__all__ = ["main"]
