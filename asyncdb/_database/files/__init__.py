"""Blobs, and the tree of files."""
