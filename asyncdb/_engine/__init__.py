"""The local engine: plain blocking code over one `Disk`. It knows nothing of the event loop."""
