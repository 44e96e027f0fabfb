"""From a resource grid to each UE's channel, on as few tones as the room needs."""
