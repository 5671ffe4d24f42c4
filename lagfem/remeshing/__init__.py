"""How a flow gets another mesh: its geometry, and the transfer of the state to it."""
