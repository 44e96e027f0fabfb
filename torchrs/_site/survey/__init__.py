"""Learning a site from a walk. `survey` is the entry, and `geometry` lists the stages."""
