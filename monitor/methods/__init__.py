"""The mathematics. It keeps no stream and raises no alarm: the stages do that."""
