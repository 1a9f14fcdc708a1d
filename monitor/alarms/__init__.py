"""From verdicts to alarms: delays, the operator's actions, and events."""
