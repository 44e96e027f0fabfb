"""The joint fit: the front end that fits all stripes, walls and scatterers at once, by Levenberg-Marquardt."""
