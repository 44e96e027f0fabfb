"""Reading and writing snapshots and estimates."""
