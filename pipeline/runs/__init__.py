"""A run folder: finding it, opening it, resuming it, and the files that it holds."""
