"""What Python calls for a report or a plot. Each fits what it needs, and hands that to `report/`."""
