"""A web address to which events are posted."""
