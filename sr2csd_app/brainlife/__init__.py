"""The app as a task on brainlife.io."""

from .task import main

__all__ = ["main"]
