"""Every sentence that tells a person about a flood, whichever output carries it."""
