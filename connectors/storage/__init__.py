"""What a unit keeps on disk."""
