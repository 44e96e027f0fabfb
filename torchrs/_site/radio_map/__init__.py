"""Learning a radio map from snapshots at known places: all but its network, which `torchrs.train` trains."""
