"""What a method declares, and the pure functions that initialise, train and apply it."""
