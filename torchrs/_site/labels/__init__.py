"""Testing known positions against their snapshots or measurements."""
