"""Telling a user's code from the library's, and noticing when it has changed."""
