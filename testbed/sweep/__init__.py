"""The engine that runs every Monte-Carlo study."""
