"""The nouns of a study, in the user's own names and units. Plain Python only."""
