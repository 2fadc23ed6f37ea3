"""`Map`, `Table` and `Counter`, and the B-tree under them. They know nothing of storage."""
