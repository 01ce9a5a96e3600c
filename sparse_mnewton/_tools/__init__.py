"""What is built on the solver or beside it."""
