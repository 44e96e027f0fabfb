"""Learning the antennas' phases, delays and gains, or the stripes' offsets in measurements, at known positions."""
