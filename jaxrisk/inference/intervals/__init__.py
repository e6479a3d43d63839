"""Profile-likelihood and r* intervals, for any likelihood."""
