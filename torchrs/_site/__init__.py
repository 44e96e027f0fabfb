"""What many snapshots say about a site.

Calibration, survey and check share four modules. `model` has the site's equations and their blocks of unknowns,
`offset_start` gives the offsets' first values, `least_squares` fits them, and `held_out` tests the result.
"""
