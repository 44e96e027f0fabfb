"""The way from a caller's rows to estimates, a chunk at a time: for snapshots, and for measurements."""
