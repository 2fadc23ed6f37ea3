"""What runs on the writer's thread: finding conflicts, and building and committing batches."""
