"""Reflections whose phases the room predicts."""
