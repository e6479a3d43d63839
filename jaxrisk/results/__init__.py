"""What estimators and fits return: an estimate, the intervals that it may hold, and how results print."""
