"""Books of bonds, contributions to risk, and the portfolio of least risk."""
