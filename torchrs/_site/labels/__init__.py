"""Testing labels, which are known positions, against their snapshots or measurements. `faults` is the entry."""
