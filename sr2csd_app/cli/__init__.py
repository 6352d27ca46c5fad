"""The `sr2csd-app` command."""

from .app import main

__all__ = ["main"]
