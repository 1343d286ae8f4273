"""Frames that travel with a wave. A frame turns an equation into another equation."""
