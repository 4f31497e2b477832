"""What each provider calls its bands and masks, and the one reader that acts on that."""
