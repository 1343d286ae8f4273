"""From snapshots to a basis."""
