"""Frames that travel and turn with a wave. A frame turns an equation into another equation."""
