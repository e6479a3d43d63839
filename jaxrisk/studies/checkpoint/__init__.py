"""Keeping the finished pieces of a study, and telling whether they belong to the study at hand."""
