"""The engine: plant description, numerical methods, stages, pipeline and alarms."""
