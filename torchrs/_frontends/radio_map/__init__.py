"""A site's radio map in use: its network gives a place to a decimetre, and its echoes to a millimetre."""
