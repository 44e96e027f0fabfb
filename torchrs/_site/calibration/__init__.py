"""Learning the antennas' phases, delays and gains from snapshots at known positions."""
