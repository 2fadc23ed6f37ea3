"""`Database` and `Transaction`. Nothing here asks which storage it is on."""
