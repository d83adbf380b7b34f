"""Each system's rules, and the search for a rule's settings."""
