"""Satellites: their elements, their tracks over the Earth, and how a site sees them."""
