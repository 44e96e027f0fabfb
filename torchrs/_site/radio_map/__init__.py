"""Learning a radio map from snapshots at known positions: all but its network, which `torchrs.train` trains."""
