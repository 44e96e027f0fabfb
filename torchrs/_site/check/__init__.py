"""Finding what is wrong with a file or its scene."""
