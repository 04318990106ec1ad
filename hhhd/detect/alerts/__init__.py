"""The life of an alert, from the proof of a prefix to its `cleared` event."""
