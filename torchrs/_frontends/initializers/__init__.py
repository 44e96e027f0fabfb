"""First guesses behind one interface: the grid, the paper's RML grid, and a network."""
