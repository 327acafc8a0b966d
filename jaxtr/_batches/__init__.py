"""Solving a batch: the queue, its lanes, and its share for each device."""
