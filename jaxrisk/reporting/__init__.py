"""Status codes, tables for people, and dicts of results that print as one."""
