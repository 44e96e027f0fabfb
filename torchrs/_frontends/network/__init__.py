"""The network for any room. It reads one stripe at a time, and geometry combines the stripes."""
