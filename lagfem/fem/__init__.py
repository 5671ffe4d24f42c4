"""The finite element machinery that flows and schemes share."""
