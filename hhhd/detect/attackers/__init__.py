"""Names the networks that a flood comes from, with a search by source inside its traffic."""
