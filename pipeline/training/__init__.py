"""Training: the learner's loop, its optimiser, its workers, and what it records of each step."""

from pipeline.moved import moved_names

__getattr__ = moved_names(__name__)
