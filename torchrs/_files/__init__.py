"""Located and writing snapshots and estimates."""
