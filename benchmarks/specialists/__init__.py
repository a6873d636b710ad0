"""Large instances, each beside the method that its own field runs."""
