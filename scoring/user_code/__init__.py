"""Running and checking users' own policies and agents. Scoring uses reflection only here."""
