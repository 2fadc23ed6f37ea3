"""A checker of list-append histories, in the manner of Elle.

Every appended value is unique, so a list that was read tells which transactions came before the reader,
and the final list tells the order of all the writers. A history is strictly serializable only if those
dependencies and real time together form no cycle. No tid is looked at.
"""

from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise


@dataclass
class Attempt:
    name: str
    began: int
    ended: int = 0
    reads: dict[str, list[str]] = field(default_factory=dict)
    """Each list as it was before this transaction's own appends. A failed attempt's reads count too."""
    appends: dict[str, list[str]] = field(default_factory=dict)
    """Only what was committed."""
    undoes: str | None = None
    """The name of the attempt whose appends this one took back."""


def anomalies(history, final):
    """What is wrong with `history`, after which the lists were `final`."""
    undoer = {attempt.undoes: attempt.name for attempt in history if attempt.undoes}
    writer = {
        (key, value): attempt
        for attempt in history
        for key in attempt.appends
        for value in attempt.appends[key]
    }
    problems = []
    before = defaultdict(set)

    def order(first, second):
        if first != second:
            before[second].add(first)

    for key, values in final.items():
        kept = [value for (of, value), attempt in writer.items() if of == key and attempt.name not in undoer]
        if sorted(values) != sorted(kept):
            problems.append(f"lost or stray appends: {key} ends as {values}, but was given {kept}")
    if problems:
        return problems

    for key, values in final.items():
        for earlier, later in pairwise(values):
            order(writer[key, earlier].name, writer[key, later].name)
    for undone, name in undoer.items():
        order(undone, name)

    for reader in history:
        for key, seen in reader.reads.items():
            if any((key, value) not in writer for value in seen):
                problems.append(f"aborted read: {reader.name} saw {seen} in {key}")
                continue
            lasting = [value for value in seen if writer[key, value].name not in undoer]
            if lasting != final[key][: len(lasting)]:
                problems.append(f"incompatible order: {reader.name} saw {seen} in {key}, not {final[key]}")
                continue
            for value in seen:
                order(writer[key, value].name, reader.name)
                order(reader.name, undoer.get(writer[key, value].name, reader.name))
            if len(lasting) < len(final[key]):
                order(reader.name, writer[key, final[key][len(lasting)]].name)

    # The moments at which attempts ended form a chain, which spares an edge for every pair.
    moments = sorted({attempt.ended for attempt in history})
    for earlier, later in pairwise(moments):
        order(earlier, later)
    for attempt in history:
        order(attempt.name, attempt.ended)
        if passed := bisect_left(moments, attempt.began):
            order(moments[passed - 1], attempt.name)

    try:
        TopologicalSorter(before).prepare()
    except CycleError as error:
        problems.append("cycle: " + " -> ".join(node for node in error.args[1] if isinstance(node, str)))
    return problems
