"""The scene and its pixels. `reading/` makes one of a user's files, and `datasets/` of a name."""
