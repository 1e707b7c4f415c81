"""Control-limited iLQR for a batch of initial states."""
