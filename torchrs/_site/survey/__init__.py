"""Learning a site from a walk."""
