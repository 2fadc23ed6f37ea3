import pytest

from asyncdb._containers import btree


@pytest.fixture
def small_nodes(monkeypatch):
    monkeypatch.setattr(btree, "LEAF", btree.Capacity(3, 4096, 1))
    monkeypatch.setattr(btree, "BRANCH", btree.Capacity(4, 4096, 2))
    monkeypatch.setattr(btree, "TOP", btree.Capacity(2, 4096, 1))
    monkeypatch.setattr(btree, "SORTED_AT_ONCE", 7)
