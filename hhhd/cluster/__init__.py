"""Many sensors as one source, and several detectors of which one leads."""
