"""The network, which works in any room. It reads one stripe at a time, and geometry combines the stripes."""
