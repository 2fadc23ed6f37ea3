"""The engine's sizes and thresholds. Only tests change them, to reach with little data what takes much."""

from typing import NamedTuple

from asyncdb._store.log import fs2

KIB = 1024
MIB = 1024 * KIB


class Tuning(NamedTuple):
    alignment: int = fs2.DEFAULT_ALIGNMENT
    """Of new segments: log2 of the alignment in super-words."""
    checkpoint_records: int = 16_384
    checkpoint_bytes: int = 16 * MIB
    """A checkpoint is due after this many records or bytes of log, which an open after a kill must read."""
    checkpoint_wait: float = 5.0
    """The seconds that commits wait for a checkpoint that is far behind, before they go on without it."""
    background: bool = True
    """If false, checkpoints and index files are written by the call that makes them due."""
    preallocation: int = MIB
    """The most zeros to write ahead of the log's end."""
    catch_up_bytes: int = 32 * MIB
    """A process that is further behind than this skips to the end."""
    sort_run: int = 16_384
    """The entries held in memory while a segment's index is made."""
    node_size: int = 16 * KIB
    pin_wait: float = 1.5
    """The seconds that a pack gives other processes to move their pins."""
