"""One plain Python object per agent: what a user writes, its view, and its controller."""
