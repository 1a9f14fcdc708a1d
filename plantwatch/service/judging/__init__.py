"""Off the event loop: from a unit's journal to its events and checkpoints."""
