"""Time tags: reading a tagger's files, a block at a time."""
