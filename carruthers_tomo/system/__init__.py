"""What the program needs of the machine: files, locks, a cache, cores and memory, and a way to show progress."""
