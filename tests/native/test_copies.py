"""The kernel's comparison of values with their shallow copies, against its Python twin."""

from collections import deque
from itertools import product

import pytest

from asyncdb._native import kernel
from asyncdb._txn.tracking import outdated_copies

pytestmark = pytest.mark.usefixtures("needs_kernel")


def test_it_finds_the_same_copies_outdated():
    contents = [elements for size in range(3) for elements in product([1, True, "a"], repeat=size)]
    kinds = [list, tuple, set, deque, dict.fromkeys, lambda elements: dict(enumerate(elements)).values()]
    copies = dict(enumerate((kind(now), then) for kind, now, then in product(kinds, contents, contents)))
    assert kernel.outdated_copies(copies) == outdated_copies(copies)
    assert 0 < len(outdated_copies(copies)) < len(copies)


@pytest.mark.parametrize("copies", [[], {0: []}, {0: ([],)}, {0: ([], [])}, {0: (1, ())}])
def test_it_refuses_what_is_no_copy(copies):
    with pytest.raises(TypeError):
        kernel.outdated_copies(copies)
