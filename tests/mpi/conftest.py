# Importing them would start MPI in the test process, which then could not call mpirun.
collect_ignore = ["scenarios.py", "petsc_scenarios.py", "fenics_scenarios.py", "sequence_scenarios.py"]
