"""Checks of the whole surface. DoWhy imports each when it is first named."""
