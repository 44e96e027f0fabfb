# What `torchrs train --radio-map` does. A file given with --config changes these keys.
seed: 0
steps: 8000
max_minutes: 6           # of the network alone. Learning the echoes comes after it.
steps_per_epoch: 250
batch_size: 64
learning_rate: 3.0e-3
weight_decay: 0.1

width: 384
depth: 1
