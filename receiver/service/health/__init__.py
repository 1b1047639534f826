"""What the service tells of itself: warnings, metrics and the health check."""
