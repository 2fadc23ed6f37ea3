"""Files and the listing as trees of encrypted blocks, on any storage."""
