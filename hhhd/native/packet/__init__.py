"""From a frame to its addresses, its fields and its classes."""
