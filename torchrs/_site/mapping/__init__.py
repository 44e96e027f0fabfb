"""Mapping a room from a surveyed walk: its surfaces, and the scatterers that stay put."""
