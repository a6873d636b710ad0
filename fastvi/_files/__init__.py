"""Problem files and pictures, written whole or not at all."""
