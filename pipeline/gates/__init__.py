"""What an exported file must show before a robot may run it."""
