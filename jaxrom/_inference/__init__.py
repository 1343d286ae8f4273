"""From snapshots alone to a Hamiltonian model."""
