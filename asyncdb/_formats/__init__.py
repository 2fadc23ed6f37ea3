"""Bytes to values and back. Nothing here touches a file or awaits."""
