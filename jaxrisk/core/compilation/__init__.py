"""How programs are compiled and kept, and how a change to a user's code is noticed."""
