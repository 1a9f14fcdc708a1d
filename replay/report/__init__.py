"""Reports: single HTML files that open offline. The operator page shares their look."""
