"""What is normal for each prefix, learned from the search's own counters."""
