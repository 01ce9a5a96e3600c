"""Saving a run to a file as it goes, and resuming it from there."""

from .contents import Limits, Snapshot, encode_state
from .saving import Checkpoint

__all__ = ["Checkpoint", "Limits", "Snapshot", "encode_state"]
