"""Loading and adapting users' own learners."""
