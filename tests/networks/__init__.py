"""The recipes of docs/networks.md, with real programs."""
