"""The user's objective, Hessian, pattern and metric, in the forms that the stages use."""
