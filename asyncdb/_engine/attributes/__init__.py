"""The attribute store: a metadata tree and its journal."""
