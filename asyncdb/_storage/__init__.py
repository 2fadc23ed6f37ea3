"""Where records and blocks are kept. It knows nothing of pickles or classes."""
