"""The graph, the messages between ranks, their faults and their launch. Only this layer imports MPI."""
