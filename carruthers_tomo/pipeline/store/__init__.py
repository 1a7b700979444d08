"""What a run's folder holds: an index of its files, its products, and those that were replaced."""
