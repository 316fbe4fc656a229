"""What a scenario says of a site: its keys, orbits, contacts, radio and battery."""
