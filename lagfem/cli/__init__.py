"""The `lagfem` command and its case files."""

from lagfem.cli.command import main

__all__ = ["main"]
