"""The leaderboard of the suite `field`. `reports/` holds the runs that are on it."""
