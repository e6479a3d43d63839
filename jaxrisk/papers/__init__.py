"""The four papers, each reproduced by a short script on the public API."""
