"""Races in which an interface parts two populations, or a film has a contact angle."""
