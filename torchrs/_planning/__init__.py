"""Planning a site: where a fix is likely, and where the stripes should go."""
