"""What every front end does first: calibrate, compress and whiten a snapshot, and judge what a fit leaves."""
