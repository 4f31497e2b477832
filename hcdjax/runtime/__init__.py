"""What a run does to its process and its disk: files, caches, signals, progress bars and joining hosts."""
