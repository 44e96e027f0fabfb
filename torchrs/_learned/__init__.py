"""The learned initializer: features, network and checkpoints. Training lives in `torchrs.train`."""
