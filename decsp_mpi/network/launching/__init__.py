"""Starting MPI in this process, and starting jobs from it."""
