"""Pictures. Only commands that draw import this package, and Matplotlib with it."""
