"""Loading and adapting users' own learners. Training uses reflection only here."""
