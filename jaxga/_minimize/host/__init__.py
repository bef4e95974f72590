"""The route for any other code, which Python calls point by point."""
