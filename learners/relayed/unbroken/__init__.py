"""Learning on a plant that cannot be reset: agents act on what they know, and probe ever less."""
