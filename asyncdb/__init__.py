"""An object database with transactions for async Python."""
