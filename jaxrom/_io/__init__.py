"""Files: other people's snapshots, and our own saved objects."""
