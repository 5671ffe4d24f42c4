"""Schemes: from a flow and a step size to a candidate map."""
