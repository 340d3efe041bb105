"""Figures, videos and the live page."""
