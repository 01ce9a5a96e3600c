"""The stopping test. It looks at a point and its Hessian, and never moves x."""
