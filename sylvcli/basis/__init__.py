"""All that has n rows: operators, bases, their storage, sparse LU and MPI."""
