"""When a mesh is no longer right for its flow, and how the flow gets another."""
