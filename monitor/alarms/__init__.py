"""From verdicts to events: the alarms that stand, and what operators do with them."""
