"""HTTP: who may ask, the routes, what they answer, and the operator page."""
