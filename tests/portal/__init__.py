"""The portal, with real programs at both ends."""
