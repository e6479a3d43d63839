"""Scenarios of many factors, drawn where the risk is, and the estimates from them."""
