"""When a mesh must change: the facts about it, the error estimate, and the decision."""
