"""The learners of events."""
