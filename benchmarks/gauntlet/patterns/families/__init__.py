"""What is drawn for each family of patterns."""
