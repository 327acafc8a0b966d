"""Folders that keep the finished chunks of a `multistart`."""
