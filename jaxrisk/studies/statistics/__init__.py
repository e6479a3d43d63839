"""The performance measures of a study, with their Monte Carlo errors, and the table that shows them."""
