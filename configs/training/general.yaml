# What `torchrs train` does with no scene: the network for any room. A file given with --config changes these keys.
seed: 0
steps: 50000
max_minutes: 120
steps_per_epoch: 1000
batch_size: 96           # times six links, in snapshots of two to eight
learning_rate: 2.0e-3
weight_decay: 0.01

width: 256
depth: 3

sdnr_db: [-6, 44]        # of all paths together, drawn uniformly
validation_size: 2048
workers: 0
