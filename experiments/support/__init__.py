"""What the experiments share: exact models, rival programs, and the running and recording of jobs."""
