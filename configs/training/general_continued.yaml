# Goes on from the shipped network, as its last stage of training did: `torchrs train --from general --config THIS`.
steps: 6000
learning_rate: 4.0e-4
seed: 3
