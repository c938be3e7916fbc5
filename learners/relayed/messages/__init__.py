"""Controllers that send messages of a few numbers, and learning them over narrow links."""
