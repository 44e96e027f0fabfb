"""A room of five small stripes, and snapshots at scattered spots in it."""

import torchrs

STRIPES = [([0, 1.5, 2.2], -90), ([2.5, 0, 2.6], 0), ([6, 1, 2.0], 90), ([5, 4.5, 2.4], 180), ([1, 4.5, 2.1], 180)]
ROOM = torchrs.Scene(
    carrier_hz=3.7e9,
    subcarriers={"count": 12, "spacing_hz": 6e6, "first_index": -6},
    array={"antennas": 4, "spacing_wavelengths": 0.5},
    stripes=[{"position": place, "azimuth_deg": azimuth} for place, azimuth in STRIPES],
    room={"outline": [[0, 0], [6, 0], [6, 4.5], [0, 4.5]], "height_m": 3},
    ue_height_m=1.2,
)
SPOTS = torchrs.simulate(ROOM, 40, 20, seed=2)
