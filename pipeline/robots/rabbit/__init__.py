"""RABBIT, a planar biped with five links and point feet."""
