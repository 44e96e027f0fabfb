"""From snapshots to measurements of the lines of sight."""
