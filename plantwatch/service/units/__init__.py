"""On the event loop: each unit's sources, intake, worker and outlets, and the fleet of them."""
