"""Patterns that grow out of small disturbances, or travel, in boxes."""
