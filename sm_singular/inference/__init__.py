"""The parts of the results class. Each reads the solution, and none decides a rank."""
