"""What the other columns are: tags, their qualities, or the keys of a long table."""
