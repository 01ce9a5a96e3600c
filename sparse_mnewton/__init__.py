"""Yang's modified Newton method for large unconstrained minimisation."""
