"""Finding what is wrong with a file or its scene.

`check` is the entry. `snapshot_faults` and `measurement_faults` have the order of the tests. A test returns `Fault`s,
and `causes` has the words for each.
"""
