"""The minimisation method. Start reading at `step.py`; docs/method.md explains it."""
