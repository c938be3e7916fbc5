"""Pictures of a network and of an episode. Importing any of them imports Matplotlib."""
