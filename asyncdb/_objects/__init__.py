"""`Persistent`, the record codec and the class registry. They know nothing of storage."""
