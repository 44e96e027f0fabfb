"""The estimator's stages. Clock offsets are in metres here, and phases refer to the band's centre."""
