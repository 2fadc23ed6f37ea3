"""The block file, and the ftree that maps it."""
