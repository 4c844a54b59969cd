"""Long work: summaries of large data, and sweeps over N and T."""
