"""Saving a run to a file as it goes, and resuming it from there."""

from .contents import Snapshot
from .saving import Checkpoint

__all__ = ["Checkpoint", "Snapshot"]
