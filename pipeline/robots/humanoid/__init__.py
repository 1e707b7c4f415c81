"""Any humanoid, from its model file."""
