"""A site's radio map in use: its network gives a position to a decimetre, and its echoes to a millimetre."""
