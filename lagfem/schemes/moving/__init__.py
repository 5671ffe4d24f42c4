"""The paper's schemes, whose unknown is the flow map."""
