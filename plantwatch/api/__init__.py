"""What `import plantwatch` offers, a module for each task. The commands call the same."""
