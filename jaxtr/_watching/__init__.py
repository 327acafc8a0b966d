"""Watching a run: its history, callbacks, progress and Ctrl-C."""
