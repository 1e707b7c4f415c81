"""Proving that a policy is stable on its model: sound bounds, a Lyapunov function, and a search."""
