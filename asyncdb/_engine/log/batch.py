"""Lays a batch of transactions out at the end of a segment, and writes it."""

from collections.abc import Sequence
from typing import NamedTuple

from asyncdb._engine.disk import File
from asyncdb._engine.log.oid_index import OidIndex, Outline
from asyncdb._errors import LimitError
from asyncdb._formats import fs2
from asyncdb._model import Logged, Summary

SMALL = 256 * 1024
"""Up to this size, writing a batch twice is cheaper than one write for each marker."""
# Few enough that joining them does not hold the GIL for long.
PIECES_PER_WRITE = 12_000


class Batch(NamedTuple):
    start: int
    end: int
    pieces: list[bytes]
    outlines: list[Outline]
    summaries: list[Summary]


def place(
    transaction: Logged, marker: bytes, position: int, synced: int, previous: list[int], boundary: int
) -> tuple[list[bytes], int, list[int], int]:
    """Encodes a transaction at `position`, or behind padding if it would cross a boundary there.

    Returns the pieces, the position of the transaction and of each record, and the end.
    """
    try:
        pieces, positions, end = fs2.encode_transaction(transaction, marker, position, synced, previous)
    except ValueError as error:
        raise LimitError(f"Nothing was stored, because {error}. Commit less at a time.") from None
    room = boundary - position % boundary
    if end - position <= room:
        return pieces, position, positions, end
    if end - position > boundary:
        raise LimitError(
            f"A transaction of {end - position:,} bytes is larger than the {boundary:,} that the log can "
            "hold. Nothing was stored. Commit less at a time."
        )
    pieces, positions, end = fs2.encode_transaction(transaction, marker, position + room, synced, previous)
    return [fs2.encode_padding(room), *pieces], position + room, positions, end


def lay_out(index: OidIndex, boundary: int, transactions: Sequence[Logged]) -> Batch:
    _, start, last_tid, _ = index.tip
    end = start
    all_pieces: list[bytes] = []
    outlines: list[Outline] = []
    summaries = []
    unadded: dict[int, int] = {}
    for transaction in transactions:
        tid, user, description, extension, records, packed = transaction
        if tid <= last_tid:
            raise ValueError(f"tids must rise, but {tid} follows {last_tid}")
        last_tid = tid
        oids = [oid for oid, _ in records]
        previous = index.previous_positions(oids, unadded)
        pieces, position, positions, end = place(transaction, fs2.PENDING, end, start, previous, boundary)
        all_pieces += pieces
        if transaction is not transactions[-1]:
            unadded.update(zip(oids, positions, strict=True))
        outlines.append((tid, position, end, oids, positions, [len(data) for _, data in records]))
        summaries.append(Summary(tid, user, description, extension, oids, packed))
    return Batch(start, end, all_pieces, outlines, summaries)


def write(file: File, batch: Batch) -> None:
    """Writes the transactions as pending, and then flips their markers."""
    start, end, pieces, outlines, summaries = batch
    markers = [
        (outline[1], fs2.PACKED if summary.packed else fs2.COMMITTED)
        for outline, summary in zip(outlines, summaries, strict=True)
    ]
    if end - start <= SMALL and len(markers) > 1:
        data = bytearray().join(pieces)
        file.write(start, data)
        for position, marker in markers:
            data[position - start : position - start + fs2.WORD] = marker
        file.write(start, data)
    else:
        write_pieces(file, start, pieces)
        for position, marker in markers:
            file.write(position, marker)


def write_pieces(file: File, position: int, pieces: list[bytes]) -> None:
    for first in range(0, len(pieces), PIECES_PER_WRITE):
        data = b"".join(pieces[first : first + PIECES_PER_WRITE])
        file.write(position, data)
        position += len(data)
