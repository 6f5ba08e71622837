"""Finding good points, and checking them before they count."""
