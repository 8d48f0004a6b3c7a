"""The page of ``deblur tune``: widgets, and the order of work. It computes no pixel."""
