# Importing it would start MPI in the test process, which then could not call mpirun.
collect_ignore = ["scenarios.py"]
