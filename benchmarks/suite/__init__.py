"""The asv suite. pytest-benchmark times the same cases."""
