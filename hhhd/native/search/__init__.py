"""The arithmetic of the search, over every counter of a detector."""
